"""How far off each point of a fit may be: a weighted sum of its signs, learnt from known errors."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import yaml
from scipy import ndimage, special

from histozarr.grids._grid import Array, Grid
from histozarr.grids._interpolation import interpolate
from histozarr.registration._signs import Signs
from histozarr.transforms._base import Transform

MODEL = Path(__file__).with_name("error_model.yaml")
CONFIDENCE = 0.9

_GROWTH = 0.1  # mm of error for each mm from the nearest tissue that was compared
_SHARES = {"tenth": 0.1, "fifth": 0.2, "quarter": 0.25, "third": 0.33, "half": 0.5}


@dataclass(frozen=True, eq=False)
class ErrorMap:
    """`bounds` in the target's mm, and where `tissue` was compared, on a `grid` of the source."""

    grid: Grid
    bounds: Array
    tissue: Array
    signs: Signs | None = field(default=None, repr=False)

    def at(self, points: Array) -> Array:
        """The bounds at points of the source."""
        index = self.grid.to_index(points)
        outside = index - index.clip(0, np.array(self.grid.shape[::-1]) - 1)
        beyond = np.linalg.norm(outside * self.grid.spacing, axis=1)
        return interpolate(self.bounds[None], self.grid, points)[0] + _GROWTH * beyond

    def overall(self) -> float:
        """The distance within which nine tenths of the tissue is expected to lie."""
        bounds = self.bounds[self.tissue > 0] if self.tissue.any() else self.bounds.ravel()
        return overall_error(bounds[:: max(len(bounds) // 3000, 1)], _model())

    def trouble(self, tolerance: float) -> str:
        """Where the bound exceeds a tolerance, and by how much, as the start of a sentence."""
        tissue = self.tissue > 0
        regions = ndimage.label(tissue & (_model()["overall"] * self.bounds > tolerance))[0]
        if (regions > 0).sum() >= 0.65 * tissue.sum() or not regions.any():
            return f"Most of the tissue may be {self.overall():.2g} mm off"
        worst = regions == 1 + np.argmax(np.bincount(regions.ravel(), self.bounds.ravel())[1:])
        size = min(_SHARES, key=lambda name: abs(_SHARES[name] - worst.sum() / tissue.sum()))
        off = f"{np.percentile(self.bounds[worst], 75):.2g} mm off"
        if self.grid.ndim == 3:
            return f"About a {size} of the tissue may be {off}"
        index = np.argwhere(tissue)
        place = (np.argwhere(worst).mean(axis=0) - index.min(axis=0)) / (np.ptp(index, axis=0) + 1)
        row, column = np.digitize(place, [0.38, 0.62])
        where = " ".join(filter(None, [("upper", "", "lower")[row], ("left", "", "right")[column]]))
        return f"The {where or 'middle'} {size} may be {off}"

    def moved(self, linear: Transform) -> "ErrorMap":
        """For the source in the space that a linear map leads to."""
        grid = Grid(self.grid.shape, linear.matrix @ self.grid.affine)  # type: ignore[attr-defined]
        return replace(self, grid=grid)

    def widened(self, more: Array) -> "ErrorMap":
        """With another step's independent errors, given at each point of the grid."""
        bounds = np.hypot(self.bounds, more.reshape(self.grid.shape)).astype(np.float32)
        return replace(self, bounds=bounds)


def overall_error(bounds: Array, model: Mapping[str, Any]) -> float:
    """The 90th percentile of errors that scatter log-normally under these bounds."""
    logs = np.log(bounds)

    def excess(distance: float) -> float:
        scores = (distance - logs) / model["spread"] + special.ndtri(CONFIDENCE)
        return float(special.ndtr(scores).mean() - CONFIDENCE)

    found = scipy.optimize.brentq(excess, logs.min() - 1, logs.max() + 1, xtol=1e-4)
    return float(model["overall"] * np.exp(found))


def kind_of(signs: Signs) -> str:
    """Which of the model's sets of weights applies."""
    if signs.grid.ndim == 3:
        return "volume to volume"
    return "slice to volume" if "margin in depth near" in signs.maps else "picture to picture"


def estimate_errors(signs: Signs, width: float) -> ErrorMap:
    """The bound is `unit · exp(Σ weight · sign)`, and at most the tissue's `width`."""
    weights = dict(_model()[kind_of(signs)])
    logs = weights.pop("constant") + sum(w * signs.maps[name] for name, w in weights.items())
    bounds = np.minimum(signs.unit * np.exp(np.minimum(logs, 20)), width)
    if signs.counted.any():
        away, nearest = ndimage.distance_transform_edt(
            ~signs.counted, signs.grid.spacing[::-1], return_indices=True
        )
        bounds = bounds[tuple(nearest)] + _GROWTH * away
    else:
        bounds = np.full(signs.grid.shape, width)
    fraction, power = np.frexp(bounds)  # further digits would mean nothing, and take room
    bounds = np.ldexp(np.floor(fraction * 256) / 256, power)
    return ErrorMap(signs.grid, bounds.astype(np.float32), signs.counted.astype(np.uint8), signs)


@functools.cache
def _model() -> dict[str, Any]:
    return yaml.safe_load(MODEL.read_text(encoding="utf-8"))
