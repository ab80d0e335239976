"""From sections' measured depths to a smooth run of planes, with its gaps and swaps."""

from dataclasses import dataclass

import numpy as np

from histozarr.grids._grid import Array

_MAD = 1.4826  # a normal distribution's standard deviation over its median absolute deviation
_SURE = 4.5  # standard deviations
_SIDE = 5  # sections to either side that show a gap
_LEAST_JUMP = 0.65  # of the spacing
_MOST_BUMPS = 60


@dataclass(frozen=True)
class Curve:
    """A smooth function of the position along a series: a line, and Gaussian bumps."""

    centres: Array
    length: float
    weights: Array

    def __call__(self, x: Array) -> Array:
        return _basis(x, self.centres, self.length) @ self.weights


def smooth(
    x: Array,
    y: Array,
    trust: Array,
    *,
    noise: float,
    slope: tuple[float, float],
    wander: float,
    length: float,
) -> Curve:
    """Robust regression, under a prior: the `slope`'s mean and spread, and how far it may wander.

    Outliers weigh less and less, by Cauchy's loss.
    """
    length = max(length, np.ptp(x) / _MOST_BUMPS)
    centres = np.arange(x.min() - length, x.max() + 2 * length, length)
    basis = _basis(x, centres, length)
    precisions = np.array([1e-12, slope[1] ** -2, *[wander**-2] * len(centres)])
    pull = np.zeros(len(precisions))
    pull[1] = slope[0] * precisions[1]
    misses = y - slope[0] * x
    misses -= np.median(misses)
    for scale in noise * np.array([16, 8, 4, 2, 2, 2, 2]):
        weighed = basis.T * (trust / (1 + (misses / scale) ** 2) / noise**2)
        weights = np.linalg.solve(weighed @ basis + np.diag(precisions), weighed @ y + pull)
        misses = y - basis @ weights
    return Curve(centres, length, weights)


def _basis(x: Array, centres: Array, length: float) -> Array:
    bumps = np.exp(-0.5 * ((x[:, None] - centres) / length) ** 2)
    return np.column_stack([np.ones(len(x)), x, bumps])


def scatter(slots: Array, depths: Array, step: float, least: float) -> Array:
    """Each depth's noise, from the differences of neighbours, which a slow drift does not touch."""
    if len(slots) < 2:
        return np.full(len(slots), least)
    misses = np.abs(np.diff(depths) - _steps(slots, depths, step) * np.diff(slots))
    side = 2 * _SIDE + 1
    starts = (np.arange(len(slots)) - _SIDE).clip(0, max(len(misses) - side, 0))
    near = np.maximum([np.median(misses[n : n + side]) for n in starts], np.median(misses))
    return np.maximum(_MAD * near / np.sqrt(2), least)


def find_gaps(
    slots: Array, depths: Array, step: float, least_noise: float, possible: Array
) -> Array:
    """How many sections seem to be missing before each one, where that is `possible`.

    Medians to either side ignore single outliers.
    """
    missing = np.zeros(len(slots))
    while len(slots) > 3:
        moved = slots + np.cumsum(missing)
        steps = _steps(moved, depths, step)
        level = np.append(0, np.cumsum(np.diff(depths) - steps * np.diff(moved)))
        places = np.arange(2, len(slots) - 1)
        sides = [(level[max(n - _SIDE, 0) : n], level[n : n + _SIDE]) for n in places]
        jumps = np.array([np.median(after) - np.median(before) for before, after in sides])
        counts = np.array([[len(side) for side in pair] for pair in sides])
        noise = scatter(moved, depths, step, least_noise)[places]
        noise *= np.sqrt(1.5 * (1 / counts).sum(axis=1))
        if len(jumps) > 6 * _SIDE:  # errors that neighbours share show only here
            noise = np.maximum(noise, _MAD * np.median(np.abs(jumps)))
        found = jumps > np.maximum(_LEAST_JUMP * steps[places - 1], _SURE * noise)
        found &= possible[places] & (missing[places] == 0)
        if not found.any():
            break
        misfits = np.array(
            [sum(np.abs(side - np.median(side)).sum() for side in pair) for pair in sides]
        )
        best = int(np.argmax(np.where(found, jumps * counts.min(axis=1) - misfits, -np.inf)))
        missing[places[best]] = round(jumps[best] / steps[places[best] - 1])
    return missing


def find_misplaced(misses: Array, slots: Array, step: float, noise: Array) -> Array:
    """Which sections lie off the curve by a spacing or more, alone or by changing places."""
    misplaced = np.abs(misses) > np.maximum(_LEAST_JUMP * step, _SURE * noise)
    apart = step * np.diff(slots)
    reversal = -np.diff(misses)
    swapped = (reversal > np.maximum(2 * _LEAST_JUMP * apart, _SURE * noise[1:] * np.sqrt(2))) & (
        np.minimum(misses[:-1], -misses[1:]) > apart / 2
    )
    return misplaced | np.append(swapped, False) | np.append(False, swapped)


def _steps(slots: Array, depths: Array, step: float) -> Array:
    """The spacing near each pair of neighbours. In a short series, the expected one counts too."""
    own, reach = np.diff(depths) / np.diff(slots), 3 * _SIDE
    near = [np.append(own[max(n - reach, 0) : n + reach], [step] * 3) for n in range(len(own))]
    return np.array([np.median(values) for values in near]).clip(0.7 * step, 1.4 * step)
