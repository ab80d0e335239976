"""Even out the strength of one stain from section to section."""

import numpy as np

from histozarr.grids._grid import Array


def stain_strength(values: Array, background: Array) -> Array:
    """How strongly each channel of these `(channels, N)` tissue pixels is stained.

    It is taken from the darkest tissue but the specks, so it depends little on how much white
    matter a section has.
    """
    return np.percentile(_density(values, background), np.arange(70, 96, 5), axis=1).mean(axis=0)


def stain_gains(strengths: Array) -> Array:
    """For `(sections, channels)` strengths, the gains that bring each to their median."""
    return (np.median(strengths, axis=0).clip(1e-6) / strengths.clip(1e-6)).clip(0.5, 2)


def with_gain(gain: Array, background: Array, values: Array) -> Array:
    """`(channels, N)` values, as if each channel had been stained `gain` times as strongly."""
    density, ground = _density(values, background) * gain[:, None], background[:, None]
    changed = (
        (ground + 1) * np.exp(-density) - 1 if _is_brightfield(background) else ground + density
    )
    if values.dtype.kind == "f":
        return changed.astype(values.dtype)
    return np.rint(changed).clip(0, np.iinfo(values.dtype).max).astype(values.dtype)


def _is_brightfield(background: Array) -> bool:
    return bool(background.min() > 150 and background.max() <= 255)


def _density(values: Array, background: Array) -> Array:
    """Optical density on bright glass; on any other ground, the signal over it."""
    if _is_brightfield(background):
        return np.log((background[:, None] + 1) / (values.clip(0) + 1.0))
    return values - background[:, None]
