"""Where a series' evenly spaced planes lie along a normal, from its sections' scores by depth."""

from dataclasses import dataclass

import numpy as np

from histozarr.grids._grid import Array

_MOST_GAPS = 3
_GAP_COST = 1.0  # in units of a typical section's best score over its middling one
_DEPARTURE_COST = 0.1  # likewise, for one standard deviation


@dataclass(frozen=True)
class Lattice:
    """Planes `normal · x = start + step · slot`. A series may run backwards."""

    normal: Array
    start: float
    step: float
    slots: Array

    @property
    def offsets(self) -> Array:
        """Each section's plane."""
        return self.start + self.step * self.slots


def best_lattices(
    normal: Array,
    depths: Array,
    scores: Array,
    slots: Array,
    spacings: Array,
    departure: float,
) -> list[tuple[float, Lattice]]:
    """The best lattice that runs each way, with its mean score.

    `scores` is `(sections, depths)`. Sections may be missing unannounced.
    """
    unit = float(np.median(scores.max(axis=1) - np.median(scores, axis=1))) + 1e-9
    fine = np.min(np.diff(depths), initial=departure) / 2
    reach = spacings.max() * (np.ptp(slots) + _MOST_GAPS)
    planes = np.arange(depths.min() - reach, depths.max() + reach, fine)
    costs = _DEPARTURE_COST * unit * ((planes[:, None] - depths) / max(departure, 2 * fine)) ** 2
    # A section beyond the tissue scores as a poor match does, and no worse.
    worth = [np.maximum((row - costs).max(axis=1), np.median(row) - unit) for row in scores]
    gaps = np.arange(_MOST_GAPS + 1)
    found = []
    for direction in (1, -1):
        best = []
        for step in direction * spacings:
            gains = [
                np.interp(planes + step * (slot - slots[0] + gaps[:, None]), planes, row)
                for slot, row in zip(slots, worth, strict=True)
            ]
            total, start, skipped = _best_path(np.array(gains), _GAP_COST * unit)
            lattice = Lattice(normal, planes[start] - step * slots[0], step, slots + skipped)
            best.append((total / len(slots), lattice))
        found.append(max(best, key=lambda scored: scored[0]))
    return found


def _best_path(gains: Array, gap_cost: float) -> tuple[float, int, Array]:
    """Viterbi over `(sections, gaps so far, starts)`: the total, the start, and the gaps."""
    counts = np.arange(gains.shape[1])
    opened = counts[:, None] - counts
    moves = np.where(opened >= 0, -gap_cost * opened, -np.inf)
    totals = [np.where(counts[:, None] == 0, gains[0], -np.inf)]
    for gain in gains[1:]:
        totals.append(gain + (totals[-1] + moves[..., None]).max(axis=1))
    last, start = np.unravel_index(np.argmax(totals[-1]), totals[-1].shape)
    path = [last]
    for total in totals[-2::-1]:
        path.append(np.argmax(total[:, start] + moves[path[-1]]))
    return float(totals[-1].max()), int(start), np.array(path[::-1])
