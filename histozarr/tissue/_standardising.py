"""Even out the strength of one stain from section to section."""

from typing import Any

import numpy as np

from histozarr.grids._grid import Array

_PERCENTILES = (5, 15, 30, 45, 60, 70, 80, 90, 97)
_STRONG = slice(5, 8)  # of these: the darkest tissue but the specks
_ALIKE = 0.06  # of the tissue's width: sections this near show much the same anatomy
_MOST_GAIN = 2.5


def stain_quantiles(values: Array, background: Array) -> Array:
    """How strongly `(channels, N)` tissue pixels are stained: `(channels, quantiles)`."""
    return np.percentile(_density(values, background), _PERCENTILES, axis=1).T


def even_tones(quantiles: Array, positions: Array) -> Array:
    """For each section and channel, densities and what they should become: `(n, c, 2, knots)`.

    Each section is first brought to the median strength, which depends little on its share of
    white matter. Its quantiles then become a robust mean of those around it, by its position in
    widths of the tissue. A section with no others near keeps its own.
    """
    strengths = quantiles[..., _STRONG].mean(axis=-1).clip(1e-6)
    gains = (np.median(strengths, axis=0) / strengths).clip(1 / _MOST_GAIN, _MOST_GAIN)
    gained = quantiles * gains[..., None]
    wanted = np.empty_like(gained)
    for number, position in enumerate(positions):
        weights = np.exp(-0.5 * ((positions - position) / _ALIKE) ** 2)
        near = weights > 0.01
        limits = np.percentile(gained[near], [20, 80], axis=0, method="nearest")
        wanted[number] = np.average(gained[near].clip(*limits), axis=0, weights=weights[near])
    # Below the palest tissue the curve runs to the glass, and above the darkest it runs on.
    knots = np.stack([quantiles, wanted], axis=2).clip(0) + 1e-4 * np.arange(
        1, quantiles.shape[-1] + 1
    )
    return np.concatenate([0 * knots[..., :1], knots, 100 * knots[..., -1:]], axis=-1)


def with_tones(tones: Array, background: Array, glass: Array, values: Array) -> Array:
    """`(channels, N)` values through one section's `even_tones`, on this `glass`."""
    densities = zip(_density(values, background), tones, strict=True)
    return _on(glass, np.array([np.interp(own, *curve) for own, curve in densities]), values.dtype)


def with_gain(gain: Array, background: Array, values: Array) -> Array:
    """`(channels, N)` values, as if each channel had been stained `gain` times as strongly."""
    return _on(background, _density(values, background) * gain[:, None], values.dtype)


def _on(background: Array, density: Array, dtype: np.dtype[Any]) -> Array:
    ground = background[:, None]
    changed = (
        (ground + 1) * np.exp(-density) - 1 if _is_brightfield(background) else ground + density
    )
    if dtype.kind == "f":
        return changed.astype(dtype)
    return np.rint(changed).clip(0, np.iinfo(dtype).max).astype(dtype)


def _is_brightfield(background: Array) -> bool:
    return bool(background.min() > 150 and background.max() <= 255)


def _density(values: Array, background: Array) -> Array:
    """Optical density on bright glass; on any other ground, the signal over it."""
    if _is_brightfield(background):
        return np.log((background[:, None] + 1) / (values.clip(0) + 1.0))
    return values - background[:, None]
