"""The result of a registration, in memory and as a store."""

import base64
import functools
import html
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from histozarr._errors import InputError
from histozarr.formats._arrays import read_pictures
from histozarr.formats._stores import Location, absolute, join, read_record, why_outdated
from histozarr.formats._transform_store import decode, write_transform_store
from histozarr.grids._grid import Array, Grid
from histozarr.images._image import Image
from histozarr.methods._synthesis.synthetic import Synthesis, Synthetic, as_images
from histozarr.registration._error_maps import ErrorMap
from histozarr.registration._schedule import Step
from histozarr.registration._verdicts import Judgement, Verdict, failing
from histozarr.report._pictures import overlay_of
from histozarr.transforms._base import Transform

NO_ERROR_MAP = "This was made by histozarr 0.2, which kept no error maps. Fit or run it again."


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Fit:
    """A transform, and how far to trust it.

    Attributes:
        transform: maps points of the source to points of the target.
        verdict: `good`, `check` or `failed`.
        reasons: why it is not good, each with a mend.
        notes: what was assumed or found that does not speak against it.
        evidence: the measurements behind the verdict. Nine tenths of the tissue is expected to lie
            within `error` mm of its true place, which a good fit keeps under `tolerance`.
        rivals: the best placement elsewhere, roughly fitted, if the search found one.
        steps: the `name`, `transform` and `cost` after each step, from the start to the last.
        mirrored: whether the source shows the other face than the usual one, or than the target.
        plane: for a slice in a volume, the plane that it lies nearest to.
        preset: the preset's name.
        settings: the preset, with its overrides, as plain data.
    """

    transform: Transform
    verdict: Verdict
    reasons: list[str]
    evidence: dict[str, float]
    steps: list[Step]
    mirrored: bool
    plane: str | None
    preset: str
    settings: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    rivals: list[Transform] = field(default_factory=list)
    _source_grid: Grid
    _target_grid: Grid
    _draw: Callable[[], dict[str, bytes]]
    _synthetic: Synthetic | None = None
    _errors: ErrorMap | None = None
    _images: Sequence[Image | None] = (None, None)
    _location: str | None = None
    _corners: Sequence[Any] = (None, None)  # of the two slides' scanned regions, in pixels
    _judged: Sequence[str] = ()  # the reasons that follow from the evidence

    def error(self, points: ArrayLike) -> Array:
        """How far off points may land: the true position lies within this distance 9 times in 10.

        Args:
            points: `(N, d)`, in the source's mm.

        Returns:
            `(N,)` distances, in the target's mm.

        Raises:
            InputError: if the fit was stored by a release that made no error maps.
        """
        if self._errors is None:
            raise InputError(NO_ERROR_MAP)
        points = np.asarray(points, dtype=float)
        flat = self.transform._checked(points.reshape(-1, points.shape[-1] if points.ndim else 1))
        return self._errors.at(flat).reshape(points.shape[:-1])

    @property
    def synthesis(self) -> Synthesis | None:
        """After synthesis: the synthetic `mri`, its `variance` and the `uncertainty`."""
        return as_images(self._synthetic) if self._synthetic else None

    def save(self, destination: Location) -> None:
        """Write a store that `open_transform` and `open_fit` open."""
        self._save(absolute(destination), {})

    def save_overlay(self, destination: Location) -> None:
        """Write a PNG of the source, the target brought onto it, and their edges."""
        Path(destination).write_bytes(self._repr_png_())

    @property
    def _judgement(self) -> Judgement:
        return Judgement(self.verdict, tuple(self.reasons))

    def _save(self, destination: str, extra: Mapping[str, Any], sequel: str | None = None) -> None:
        """With a `sequel`, the store beside it that goes on from it and holds its pictures."""
        plain = ("verdict", "reasons", "evidence", "mirrored", "plane", "preset", "settings")
        steps = [
            {
                "name": s.name,
                "transform": s.transform,
                "cost": s.cost if math.isfinite(s.cost) else None,
            }
            for s in self.steps
        ]
        record = {
            "fit": {name: getattr(self, name) for name in plain},
            "notes": self.notes,
            "steps": steps,
            "source_grid": self._source_grid,
            "target_grid": self._target_grid,
            "synthetic": self._synthetic and vars(self._synthetic),
            "rivals": self.rivals,
            "corners": self._corners,
            "judged": self._judged,
            "errors": self._errors and {**vars(self._errors), "signs": None},
            **extra,
        }
        if sequel:
            write_transform_store(destination, self.transform, None, record | {"sequel": sequel})
        else:
            write_transform_store(
                destination, self.transform, self._source_grid, record, self._pictures
            )

    @functools.cached_property
    def _pictures(self) -> dict[str, bytes]:
        return self._draw()

    def _repr_png_(self) -> bytes:
        return overlay_of(self._pictures, len(self.steps) - 1)

    def _repr_html_(self) -> str:
        reasons = "".join(f"<li>{html.escape(reason)}</li>" for reason in self.reasons)
        picture = base64.b64encode(self._repr_png_()).decode()
        evidence = ", ".join(f"{name} {value:.2f}" for name, value in self.evidence.items())
        return (
            f"<p><b>{self.verdict}</b>: {self.preset}{', mirrored' if self.mirrored else ''} "
            f"({evidence})</p><ul>{reasons}</ul>"
            f'<img alt="source, target and edges" src="data:image/png;base64,{picture}">'
        )

    def __getstate__(self) -> dict[str, Any]:
        # Drawing holds both images, which should not travel with a result.
        lighter = {"_pictures": self._pictures, "_draw": dict, "_images": (None, None)}
        return self.__dict__ | lighter

    def __repr__(self) -> str:
        lines = [f"<Fit {self.preset}: {self.verdict}{', mirrored' if self.mirrored else ''}>"]
        return "\n".join(lines + [f"  {reason}" for reason in (*self.reasons, *self.notes)])


def judged_as(fit: Fit, judgement: Judgement) -> Fit:
    """The fit, with this verdict and these reasons."""
    return replace(fit, verdict=judgement.verdict, reasons=list(judgement.reasons))


def no_better_than(fit: Fit, judgement: Judgement) -> Fit:
    """The fit, with what else speaks against it."""
    return judged_as(fit, judgement + fit._judgement)


def error_along(chain: Sequence[Fit], points: Array) -> Array:
    """The error of fits that follow one another, taken to be independent."""
    bounds = np.zeros(len(points))
    for fit in chain:
        bounds = np.hypot(bounds * fit.evidence.get("scale", 1), fit.error(points))
        points = fit.transform(points)
    return bounds


def errors_in(record: Mapping[str, Any], location: str) -> ErrorMap | None:
    """The error map of a stored fit, if it has one."""
    stored = decode(record.get("errors"), location)
    if not stored:
        return None
    return ErrorMap(stored["grid"], np.asarray(stored["bounds"]), np.asarray(stored["tissue"]))


def _stored_pictures(location: str, record: Mapping[str, Any]) -> dict[str, bytes]:
    if "sequel" in record:
        location = join(location, f"../{record['sequel']}")
        record = read_record(location, "transform")
    return read_pictures(location, record)


def open_fit(location: Location) -> Fit:
    """Open a saved fit, with its verdict, steps and overlay.

    Args:
        location: the store.

    Returns:
        The fit. If its inputs have changed since, its verdict is `failed`.

    Raises:
        InputError: if the store is missing, or holds a bare transform.
    """
    location = absolute(location)
    record = read_record(location, "transform")
    if "fit" not in record:
        raise InputError(f"{location}: holds a transform without a fit. Use open_transform.")
    keys = "transform", "steps", "source_grid", "target_grid", "synthetic", "rivals"
    parts = decode({key: record.get(key) for key in keys}, location)
    fit = Fit(
        _errors=errors_in(record, location),
        _corners=record.get("corners", (None, None)),
        _location=location,
        _judged=record.get("judged", ()),
        rivals=parts["rivals"] or [],
        _synthetic=parts["synthetic"] and Synthetic(**parts["synthetic"]),
        notes=record.get("notes", []),
        transform=parts["transform"],
        steps=[
            Step(s["name"], s["transform"], math.nan if s["cost"] is None else s["cost"])
            for s in parts["steps"]
        ],
        _source_grid=parts["source_grid"],
        _target_grid=parts["target_grid"],
        _draw=functools.partial(_stored_pictures, location, record),
        **record["fit"],
    )
    outdated = why_outdated(location, record)
    return no_better_than(fit, failing(outdated)) if outdated else fit
