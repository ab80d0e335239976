"""Every image of a study as a named space, joined by its transforms."""

from __future__ import annotations

import difflib
import itertools
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from histozarr._errors import InputError
from histozarr.formats._opening import open_image
from histozarr.formats._stores import Location, absolute
from histozarr.formats._transform_files import open_transform
from histozarr.images._image import Image
from histozarr.registration._verdicts import Verdict, worst
from histozarr.study._jobs.index import Entry, read_index
from histozarr.tissue._segmentation import tissue_mask
from histozarr.transforms._base import Transform
from histozarr.transforms._linear import Affine
from histozarr.transforms._space_graph import SpaceGraph

if TYPE_CHECKING:
    import pandas as pd


_GLASS = 5.0  # mm that a pixel of bare glass must be nearer by, to be chosen over tissue


class Spaces:
    """The spaces of a study. Open them with `open_spaces`.

    They are named `subject/map`, `subject/slab`, `subject/block`, `subject/sample/stain` and
    `subject/sample/block`. Subjects that list the same file, such as a template, meet in it.
    """

    def __init__(self, out: str, results: Mapping[str, Entry]) -> None:
        self._out, self._graph = out, SpaceGraph()
        made = [entry for entry in results.values() if entry.made]
        images = {entry.about.space: entry for entry in made if entry.about.space}
        self._images = {name: e.facts.intact_image or e.about.key for name, e in images.items()}
        self._slides = [name for name, entry in images.items() if entry.about.stain]
        self._verdicts: dict[frozenset[str], Verdict] = {}
        for name, entry in images.items():
            self._graph._add_space(name, entry.about.ndim)
        same_file: dict[str, str] = {}
        for entry in made:
            about = entry.about
            if about.joins and set(about.joins) <= images.keys():
                self._verdicts[frozenset(about.joins)] = entry.verdict or "good"
                ndims = [images[name].about.ndim for name in about.joins]
                opener = partial(open_transform, f"{out}/{about.key}")
                self._graph._join(*about.joins, ndims[0], ndims[1], opener)
            elif about.source and about.space:
                twins = {about.same_space_as or "", same_file.setdefault(about.source, about.space)}
                for twin in twins & images.keys() - {about.space}:
                    self._graph.add(about.space, twin, Affine.identity(3))

    @property
    def names(self) -> list[str]:
        """Every space."""
        return list(self._images)

    def image(self, name: str) -> Image:
        """The image that defines a space."""
        if name not in self._images:
            nearest = difflib.get_close_matches(name, self.names, n=3, cutoff=0)
            raise InputError(
                f"There is no space {name!r}. The nearest names: {', '.join(nearest)}."
            )
        return open_image(f"{self._out}/{self._images[name]}")._named(name)

    def path(self, source: str, target: str) -> list[str]:
        """The spaces on the way from one to another, both included."""
        return self._graph.path(source, target)

    def verdict(self, source: str, target: str) -> Verdict:
        """The worst verdict on that way."""
        path = self.path(source, target)
        return worst(
            self._verdicts.get(frozenset(pair), "good") for pair in itertools.pairwise(path)
        )

    def transform(
        self, source: str, target: str, *, from_index: bool = False, to_index: bool = False
    ) -> Transform:
        """The map from one space to another, in mm.

        With `from_index` it takes pixel or voxel indices, in `x, y[, z]` order, and with
        `to_index` it gives them. From a volume to a slide it finds the nearest point.
        """
        transform = self._graph.transform(source, target)
        if from_index:
            transform = Affine(self.image(source).grid.affine).then(transform)
        return (
            transform.then(Affine(self.image(target).grid.inverse_affine))
            if to_index
            else transform
        )

    def nearest(
        self, points: ArrayLike, source: str, slides: str | list[str] | None = None
    ) -> pd.DataFrame:
        """For each point in a volume, the nearest pixel of any slide.

        Args:
            points: `(N, 3)` mm in the space `source`.
            source: a volume's space.
            slides: the slides to look in; by default all of that subject's.

        Returns:
            A row a point: `slide`, `column`, `row`, `x` and `y` in that slide's mm, the
            `distance` in mm from the point to that pixel, and whether that is `on_tissue`.
        """
        import pandas as pd

        points = np.atleast_2d(np.asarray(points, dtype=float))
        if self.image(source).ndim != 3 or points.shape[1:] != (3,):
            raise InputError(
                f"nearest takes (N, 3) points in a volume, not {points.shape} in {source}."
            )
        if slides is None:
            slides = [
                name
                for name in self._slides
                if self._graph._reaches(name, source) and name.split("/")[0] == source.split("/")[0]
            ]
        table = pd.DataFrame(
            {
                "slide": None,
                "column": -1,
                "row": -1,
                "x": np.nan,
                "y": np.nan,
                "distance": np.full(len(points), np.inf),
                "on_tissue": False,
            }
        )
        for slide in [slides] if isinstance(slides, str) else slides:
            grid, forward = self.image(slide).grid, self._graph.transform(slide, source)
            index = np.rint(grid.to_index(forward.inverse()(points))).clip(
                0, np.array(grid.shape[::-1]) - 1
            )
            pixels = grid.to_world(index)
            distances = np.linalg.norm(forward(pixels) - points, axis=1)
            # Glass reaches far beyond its section, so another slide's tissue may serve better.
            on_tissue = tissue_mask(self.image(slide)).at(pixels, fill=0) > 0
            held = table["on_tissue"].to_numpy()
            ranks = distances + _GLASS * ~on_tissue, table["distance"].to_numpy() + _GLASS * ~held
            nearer = ranks[0] < ranks[1]
            table.loc[nearer, "on_tissue"] = on_tissue[nearer]
            table.loc[nearer, "slide"] = slide
            table.loc[nearer, ["column", "row"]] = index[nearer].astype(int)
            table.loc[nearer, ["x", "y", "distance"]] = np.column_stack([pixels, distances])[nearer]
        return table

    def __repr__(self) -> str:
        return f"<Spaces: {', '.join(self.names[:8])}{', …' if len(self._images) > 8 else ''}>"


def open_spaces(out: Location) -> Spaces:
    """The spaces in a study's output folder.

    Args:
        out: the output folder.

    Returns:
        The spaces, which give the transform between any two.

    Raises:
        InputError: if the folder holds no study's results.
    """
    out = absolute(out)
    return Spaces(out, read_index(out).entries)
