"""A series or a mosaic as a volume in the MRI's space, for one stain."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr

from histozarr._errors import InputError
from histozarr._units import Length, parse_length
from histozarr.formats._arrays import write_pictures
from histozarr.formats._conversion import Conversion
from histozarr.formats._opening import open_image
from histozarr.formats._stores import Location, absolute, join, read_record, staged
from histozarr.grids._grid import Array, Grid
from histozarr.images._image import Image
from histozarr.images._reconstruction import Leaf, Page, reconstruct
from histozarr.images._sampling import sample
from histozarr.registration._evidence import Verdict, worst
from histozarr.report._pictures import encode, volume_picture
from histozarr.study._jobs import Context
from histozarr.study._recipes import Recipe
from histozarr.tissue._masks import background_of
from histozarr.tissue._standardising import stain_gains, stain_strength, with_gain
from histozarr.transforms._sheets import Sheet, frame_of

if TYPE_CHECKING:
    import pandas as pd

_ROOT = "../../../.."  # from a volume to the output folder
_MAX_STORED_VOXELS = 10**10


@dataclass(frozen=True)
class Listed:
    """A sample's stack, and its number in its series or block.

    Neighbours' numbers differ by `gap`, and one number is `step` mm, if that is known.
    """

    sample: str
    stack: str
    group: str
    in_block: bool
    number: int
    gap: float
    step: float | None


@dataclass(frozen=True, repr=False, eq=False)
class Volume:
    """One stain in the MRI's space. Open it with `open_volume`.

    Attributes:
        image: the stain, lazy and multiscale. Each voxel is from the nearest section.
        origin: on the same grid, the row of `sections` that each voxel is from; 0 for none.
        sections: each one's `sample`, `block` or `series`, `number` and `verdict`, from row 1.
        verdict: the worst of theirs.
    """

    image: Image
    origin: Image
    sections: pd.DataFrame
    verdict: Verdict

    def __repr__(self) -> str:
        return f"<Volume of {len(self.sections)} sections, {self.verdict}: {self.image!r}>"


def open_volume(location: Location, voxel_size: Length | None = None) -> Volume:
    """Open a series' or a mosaic's volume, lazily.

    Args:
        location: the store, `SUBJECT/volumes/NAME/STAIN.zarr`. `open_image` opens it too.
        voxel_size: another one than the stored. The values then come straight from the slides.
    """
    import pandas as pd

    location = absolute(location)
    record = read_record(location, "image")
    if "sections" not in record:
        raise InputError(f"{location}: is an image, and not a series or a mosaic. Use open_image.")
    image, origin = open_image(location), open_image(f"{location}/origin")
    if voxel_size is not None:
        pages = _pages(join(location, _ROOT), record["stain"], record["sections"])
        image, origin = reconstruct(pages, image, image.grid.with_spacing(parse_length(voxel_size)))
    shown = ("sample", "block", "series", "number", "verdict")
    rows = [{key: row[key] for key in shown if key in row} for row in record["sections"]]
    table = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="origin"))
    return Volume(image, origin, table, record["provenance"]["verdict"])


def write_volume(
    stain: str, listed: Sequence[Listed], reference: str, voxel_size: float | None, context: Context
) -> None:
    """Write a stain's volume. Sections whose fits failed are left out, and it says so."""
    sound = [each for each in listed if _verdict(each, stain, context) != "failed"]
    if not sound:
        raise InputError(f"None of the {stain} sections was placed, so they make no volume.")
    like, *others = (Recipe.of(context.location(each.stack)).image(stain) for each in sound)
    for each, image in zip(sound[1:], others, strict=True):
        if (image.dtype, image.channels) != (like.dtype, like.channels):
            raise InputError(
                f"{stain} is {like!r} in {sound[0].sample} but {image!r} in {each.sample}, and a "
                "volume needs one type and one set of channels. Export them alike."
            )
    by_group = itertools.groupby(sound, key=lambda each: each.group)
    rows = [row for _, group in by_group for row in _describe(list(group), stain, context)]
    left_out = [each.sample for each in listed if _verdict(each, stain, context) == "failed"]
    grid = _grid(open_image(context.location(reference)).grid, rows, voxel_size)
    volume, origin = reconstruct(_pages(context.out, stain, rows), like, grid)
    flagged = [row["sample"] for row in rows if row["verdict"] != "good"]
    reasons = [f"It lacks {_some(left_out)}, whose fits failed."] if left_out else []
    reasons += [f"It holds {_some(flagged)}, whose fits are flagged."] if flagged else []
    with staged(context.destination, "image") as staging:
        with staged(f"{staging}/origin", "image") as inner:
            numbers = Conversion(origin, inner)
            numbers.write_all()
            numbers.finish(f"{staging}/origin")
        conversion = Conversion(volume, staging)
        conversion.write_all()
        middle = np.array(rows[len(rows) // 2]["centre"])
        pictures = {"views.jpg": encode(volume_picture(volume, middle))}
        record = {
            "stain": stain,
            "sections": rows,
            "pictures": write_pictures(zarr.open_group(staging, mode="a"), pictures),
            **context.record(worst(["check"] if reasons else []), reasons),
        }
        conversion.finish(context.destination, record)


def _verdict(listed: Listed, stain: str, context: Context) -> Verdict:
    """Of this stain's own way into the MRI, whatever became of the stack's other layers."""
    return context.upstream[listed.stack].facts.get("stain_verdicts", {}).get(stain, "failed")


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _tissue_points(recipe: Recipe) -> tuple[Array, Grid, Array]:
    tissue = recipe.tissue(recipe.record["guide"])
    mask = tissue._pyramid[0].read_all()[0] > 0
    index = np.argwhere(mask if mask.any() else ~mask)[:, ::-1]
    return mask, tissue.grid, tissue.grid.to_world(index[:: len(index) // 5000 + 1])


def _describe(group: Sequence[Listed], stain: str, context: Context) -> list[dict[str, Any]]:
    """One series' or block's sections as the store lists them, with their stain evened out."""
    rows, strengths = [], []
    for each in group:
        recipe = Recipe.of(context.location(each.stack))
        _, grid, points = _tissue_points(recipe)
        image, to_image, landed = (
            recipe.image(stain),
            recipe.transform(stain),
            recipe.to_mri(points),
        )
        background = background_of(image._pyramid[-1].read_all().astype(np.float32))
        values = np.empty((len(background), len(points)), np.float32)
        level = image._level_for(8 * float(grid.spacing.max()))
        sample(level, to_image(points) if to_image else points, "linear", image._blank, values)
        strengths.append(stain_strength(values, background))
        margin = 0.05 * np.ptp(landed, axis=0).max()
        rows.append(
            {
                "sample": each.sample,
                "block" if each.in_block else "series": each.group,
                "number": each.number,
                "verdict": _verdict(each, stain, context),
                "stack": each.stack,
                "box": [
                    (landed.min(axis=0) - margin).tolist(),
                    (landed.max(axis=0) + margin).tolist(),
                ],
                "centre": landed.mean(axis=0).tolist(),
                "background": background.tolist(),
            }
        )
    step = group[0].step or 0.0
    if len(group) > 1 and group[0].in_block:  # the block has shrunk, and its thickness is fitted
        normal = frame_of(recipe.to_mri, points).matrix[:3, 2]
        rise = np.subtract(rows[-1]["centre"], rows[0]["centre"]) @ normal
        step = abs(rise) / max(group[-1].number - group[0].number, 1)
    # Over half the spacing, so that sections that lie a little off their planes leave no gap.
    reach = (0.55 if group[0].in_block else 0.75) * step * group[0].gap
    gains = stain_gains(np.array(strengths))
    return [
        row | {"reach": reach, "gain": gain.tolist()} for row, gain in zip(rows, gains, strict=True)
    ]


def _grid(reference: Grid, rows: Sequence[Mapping[str, Any]], voxel_size: float | None) -> Grid:
    """The part of the reference's grid that holds the sections, at their voxel size."""
    reach, boxes = max(row["reach"] for row in rows), np.array([row["box"] for row in rows])
    window = reference._window_within(
        boxes.min(axis=(0, 1)) - reach, boxes.max(axis=(0, 1)) + reach
    )
    grid = reference.window(window) if window else reference
    grid = grid if voxel_size is None else grid.with_spacing(voxel_size)
    if grid.size > _MAX_STORED_VOXELS:
        raise InputError(
            f"voxel_size: would store {grid.size:,} voxels; the limit is {_MAX_STORED_VOXELS:,}. "
            "Store a coarser volume, and give this size to `open_volume`."
        )
    return grid


def _pages(out: str, stain: str, rows: Sequence[Mapping[str, Any]]) -> list[Page]:
    return [
        Page(
            *np.array(row["box"]), row["reach"], partial(_leaf, f"{out}/{row['stack']}", stain, row)
        )  # type: ignore[call-arg]
        for row in rows
    ]


def _leaf(stack: str, stain: str, row: Mapping[str, Any]) -> Leaf:
    recipe = Recipe.of(stack)
    (mask, grid, points), to_mri = _tissue_points(recipe), recipe.to_mri
    sheet = Sheet(to_mri, points.min(axis=0), points.max(axis=0), frame_of(to_mri, points))
    recolour = partial(with_gain, np.array(row["gain"]), np.array(row["background"]))
    return Leaf(recipe.image(stain), sheet, mask, grid, recipe.transform(stain), recolour)
