"""The corrections that best explain many noisy fits along a stack.

Small velocity fields add when they are chained, so each knot is a linear problem of its own. Its
misfits count by their length and not their square, which keeps a ruined section to itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from histozarr.grids._grid import Array

_REWEIGHTINGS = 25


@dataclass(frozen=True)
class Measurement:
    """At each knot, `correction[first] − correction[second]`, `(3, knots)`, and its weight.

    Without a `second`, it measures the first correction itself.
    """

    first: int
    second: int | None
    value: Array
    weight: Array


def infer_corrections(count: int, measurements: Sequence[Measurement], noise: float) -> Array:
    """`(count, 3, knots)`. Misfits under about `noise` count as their squares."""
    knots = len(measurements[0].weight)
    band = max((abs(m.second - m.first) for m in measurements if m.second is not None), default=0)
    corrections = np.zeros((count, 3, knots))
    for turn in range(_REWEIGHTINGS):
        # One banded system holds every knot's, end to end.
        matrix, forces = np.zeros((band + 1, knots, count)), np.zeros((knots, count, 3))
        matrix[0] = 1e-3 / noise
        for m in measurements:
            misfit = corrections[m.first] - m.value
            if m.second is not None:
                misfit -= corrections[m.second]
            weight = m.weight / np.sqrt(noise**2 + bool(turn) * (misfit**2).sum(axis=0))
            matrix[0, :, m.first] += weight
            forces[:, m.first] += (weight * m.value).T
            if m.second is not None:
                matrix[0, :, m.second] += weight
                matrix[abs(m.second - m.first), :, min(m.first, m.second)] -= weight
                forces[:, m.second] -= (weight * m.value).T
        solution = linalg.solveh_banded(
            matrix.reshape(band + 1, -1), forces.reshape(-1, 3), lower=True
        )
        corrections = solution.reshape(knots, count, 3).transpose(1, 2, 0)
    return corrections
