"""A section of a series, and the plane in which it should lie."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from histozarr.methods._starts import search_pixel
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._models import Placement
from histozarr.registration._plane_prior import PlanePrior
from histozarr.registration._schedule import Schedule
from histozarr.registration._search import (
    SearchSpace,
    frame_facing,
    search,
)
from histozarr.registration._settings import Settings


@dataclass(frozen=True)
class Cut:
    """A section and its place in the order, in spacings.

    `facing` is 1 if it is seen from the series' start, -1 if from its end, and 0 if not known.
    """

    section: Greyscale
    slot: float
    facing: int = 0


@dataclass(frozen=True)
class Place:
    """The plane in which a section should lie, `normal · x = offset`, and what is known of it.

    The normal points along the series. `pose` is a start for the section's own fit.
    """

    normal: list[float]
    offset: float
    spacing: float
    scale: float
    nearly_empty: bool
    pose: list[list[float]] | None
    doubts: list[str]

    def prior(self, section: Greyscale, settings: Settings) -> PlanePrior:
        """Closely spaced sections tilt less than the settings allow, or they would cross."""
        series = settings.series
        depth = series.depth.millimetres(self.spacing)
        angle = min(series.angle, np.degrees(2 * depth / section.width))
        return PlanePrior(
            np.array(self.normal),
            self.offset,
            section.centre,
            section.width / 3,
            depth,
            angle,
            series.prior,
        )

    def starts(self, schedule: Schedule, facing: int, count: int) -> list[Placement]:
        """The best turns and shifts in and near the plane."""
        settings, pixel = schedule.settings, search_pixel(schedule)
        reach = 1.5 * settings.series.depth.millimetres(self.spacing) // pixel * pixel
        space = search_space(settings, [frame_facing(np.array(self.normal))], [self.scale], facing)
        space = replace(space, depths=(self.offset - reach, self.offset + reach))
        poses = search(schedule.source, schedule.target, space, pixel, settings.region, count)
        return [Placement(pose) for pose in poses]


def search_space(
    settings: Settings, frames: Any, scales: Sequence[float], facing: int
) -> SearchSpace:
    """Every turn in these frames, on the face that `facing` says or else on both."""
    mirrors = [facing < 0] if facing else settings.search.mirrors
    return SearchSpace(frames, settings.search.turns, mirrors, scales, 0, None, 0)
