"""The E-step of synthesis: a mean-field posterior over each pixel's discrete displacements."""

import numpy as np

from histozarr._kernels import kernel
from histozarr.grids._grid import Array
from histozarr.registration._settings import SynthesisSettings

_SWEEPS = 6
_OUTLIER = 1e-4  # the likelihood of a value that nothing predicts


class Posterior:
    """Displacements in half-pixel steps, tied to nil and to the four neighbours' by springs.

    The springs are quadratic, so a pixel needs only its neighbours' mean displacements, and their
    pull is a product of one Gaussian in x and one in y.

    Args:
        target: at half the pixel size, with a margin as wide as the displacements reach.
        shape, counted: the pixels' grid, and the flat indices of those that count.
    """

    def __init__(
        self, target: Array, shape: tuple[int, ...], counted: Array, settings: SynthesisSettings
    ) -> None:
        self._shifts = np.arange(-2 * settings.radius, 2 * settings.radius + 1, dtype="f4") / 2
        self._target, self._smoothness = target.astype(np.float32), settings.smoothness
        self._rows, self._columns = np.unravel_index(counted, shape)
        place = np.full(np.add(shape, 2), -1, np.int32)
        place[self._rows + 1, self._columns + 1] = np.arange(len(counted))
        steps = ((0, 1), (2, 1), (1, 0), (1, 2))
        self._neighbours = np.stack([place[self._rows + r, self._columns + c] for r, c in steps], 1)
        self._stiffness = np.full(len(counted), settings.magnitude)
        self._pull = np.zeros((len(counted), 2))
        self._means = np.zeros((len(counted), 2))
        self.spread = np.zeros(len(counted))

    def pin(self, indices: Array, displacements: Array, error: float) -> None:
        """Add landmarks: at these `x, y` indices, displacements known to within `error` pixels."""
        for (x, y), displacement in zip(indices, displacements, strict=True):
            nearest = np.argmin(np.hypot(self._columns - x, self._rows - y))
            self._stiffness[nearest] += 0.5 / error**2
            self._pull[nearest] += 0.5 / error**2 * displacement.clip(*self._shifts[[0, -1]])

    def update(
        self, prediction: tuple[Array, Array] | None, draws: int, rng: np.random.Generator
    ) -> Array:
        """Settle on the predicted means and variances, and draw target values: `(N, draws)`."""
        side = len(self._shifts)
        windows = np.lib.stride_tricks.sliding_window_view(self._target, (side, side))
        values = windows[2 * self._rows, 2 * self._columns]
        if prediction is None:
            likelihood = np.ones_like(values)
        else:
            mean, variance = (each[:, None, None] for each in prediction)
            likelihood = np.square(values - mean)
            likelihood *= np.float32(-0.5) / variance
            np.exp(likelihood.clip(-30, out=likelihood), out=likelihood)
            likelihood += np.float32(_OUTLIER)
        chances = (np.arange(draws) + rng.random((len(values), 1))) / max(draws, 1)
        drawn = np.empty((len(values), draws), np.float32)
        for sweep in range(_SWEEPS, 0, -1):
            _sweep(
                likelihood,
                values,
                self._shifts,
                self._neighbours,
                self._smoothness,
                self._stiffness,
                self._pull,
                sweep % 2 == 0,
                chances if sweep == 1 else np.empty((0, 0)),
                self._means,
                self.spread,
                drawn,
            )
        return rng.permuted(drawn, axis=1)


@kernel
def _sweep(
    likelihood: Array,
    values: Array,
    shifts: Array,
    neighbours: Array,
    smoothness: float,
    stiffness: Array,
    pull: Array,
    backwards: bool,
    chances: Array,
    means: Array,
    spread: Array,
    drawn: Array,
) -> None:
    count, side = len(likelihood), len(shifts)
    across, down = np.empty(side, np.float32), np.empty(side, np.float32)
    for turn in range(count):
        n = count - 1 - turn if backwards else turn
        spring, x, y = stiffness[n], pull[n, 0], pull[n, 1]
        for other in neighbours[n]:
            if other >= 0:
                spring += smoothness
                x, y = x + smoothness * means[other, 0], y + smoothness * means[other, 1]
        for k in range(side):
            across[k] = np.exp(-min(spring * (shifts[k] - x / spring) ** 2, 25.0))
            down[k] = np.exp(-min(spring * (shifts[k] - y / spring) ** 2, 25.0))
        total = sum_x = sum_y = squares = 0.0
        for j in range(side):
            row = row_x = row_squares = np.float32(0)
            for k in range(side):
                share = likelihood[n, j, k] * across[k]
                row, row_x = row + share, row_x + share * shifts[k]
                row_squares += share * shifts[k] * shifts[k]
            total, sum_x = total + down[j] * row, sum_x + down[j] * row_x
            sum_y += down[j] * row * shifts[j]
            squares += down[j] * (row_squares + row * shifts[j] ** 2)
        means[n, 0], means[n, 1] = sum_x / total, sum_y / total
        spread[n] = np.sqrt(max(squares / total - means[n, 0] ** 2 - means[n, 1] ** 2, 0.0))
        if len(chances):  # which rise, so one pass over the displacements draws them all
            drawn[n], passed, draw = values[n, side // 2, side // 2], 0.0, 0
            for j in range(side):
                for k in range(side):
                    passed += likelihood[n, j, k] * across[k] * down[j]
                    while draw < drawn.shape[1] and chances[n, draw] * total < passed:
                        drawn[n, draw] = values[n, j, k]
                        draw += 1
