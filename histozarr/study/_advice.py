"""What a study file says about where one image lies in another."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from histozarr._errors import InputError
from histozarr.formats._opening import open_image
from histozarr.formats._point_tables import read_landmarks
from histozarr.grids._grid import Grid
from histozarr.methods._starts import Hints
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._landmarks import Landmarks


@dataclass(frozen=True)
class Advice:
    """Hints whose files are not read yet: hemisphere labels, and two tables with their unit."""

    plain: Hints = field(default_factory=Hints)
    hemispheres: str | None = None
    tables: tuple[str, str, str | None] | None = None

    def hints(self, source: Greyscale, target: Greyscale) -> Hints:
        """The hints for a fit of these images."""
        sides = open_image(self.hemispheres, kind="labels") if self.hemispheres else None
        hints = replace(
            self.plain, hemispheres=sides, landmarks=self.landmarks(source.frame, target.frame)
        )
        hints.check(source.ndim, target.ndim)
        return hints

    def landmarks(self, source: Grid, target: Grid) -> Landmarks | None:
        """The tables' points, in mm."""
        if self.tables is None:
            return None
        *paths, units = self.tables
        ours, theirs = (
            read_landmarks(Path(str(path)), grid, units)
            for path, grid in zip(paths, (source, target), strict=True)
        )
        if len(ours) != len(theirs):
            raise InputError(
                f"{paths[0]}: has {len(ours)} points, but {paths[1]} has {len(theirs)}. "
                "List the same points, in the same order."
            )
        return Landmarks(ours, theirs)
