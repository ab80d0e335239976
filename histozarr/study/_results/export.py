"""A stack in other programs' formats."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from histozarr._cluster import Scheduler, scheduler_for
from histozarr._errors import InputError
from histozarr._units import Length, parse_length
from histozarr.formats._meshes import MESH_SUFFIXES, triangulate, write_mesh
from histozarr.formats._stores import Location, absolute
from histozarr.formats._writers import write_any, write_ome_tiff
from histozarr.grids._grid import Grid
from histozarr.images._image import Image, pixels_of
from histozarr.images._splatting import splat_on
from histozarr.images._thumbnails import eight_bit_colours
from histozarr.study._jobs.layout import file_name
from histozarr.study._results.ome_stack import write_ome_zarr
from histozarr.study._results.recipes import Recipe

if TYPE_CHECKING:
    from distributed import Client

Format = Literal["nifti", "ome-tiff", "ome-zarr", "mesh"]

_ENDINGS = {
    "nifti": (".nii", ".nii.gz"),
    "ome-tiff": (".tif", ".tiff"),
    "ome-zarr": (".zarr",),
    "mesh": MESH_SUFFIXES,
}
_TORN = 3  # times the length on the slide
_MESH_SIDE = 300  # vertices
_MAX_VOXELS = 5 * 10**8


def export(
    stack: Location,
    out: Location,
    format: Format | None = None,
    *,
    variables: Sequence[str] | None = None,
    pixel_size: Length | None = None,
    client: Client | str | None = None,
    workers: int | None = None,
) -> list[Path]:
    """Write a stack for a neuroimaging viewer, for QuPath, as OME-Zarr, or as a surface.

    Args:
        stack: the stack's store, within its study's output folder.
        out: for `nifti`, a folder, or a `.nii[.gz]` file that takes the first variable and has
            the others beside it. For `ome-tiff`, a `.tif` file. For `ome-zarr`, a `.zarr` store.
            For `mesh`, a `.ply` or `.gii`.
        format: by default, told from `out`.
        variables: the stains and maps to write; by default all. A mesh takes the first's colours.
        pixel_size: by default the reference MRI's voxels for `nifti`, and the stack's otherwise.
        client, workers: as for `convert`.

    Returns:
        The files.

    Raises:
        InputError: if the name does not suit the format, or the stack lacks a variable.
    """
    recipe, path = Recipe.of(stack), Path(absolute(out))
    name = path.name.lower()
    implied = next((f for f, endings in _ENDINGS.items() if name.endswith(endings)), "nifti")
    if format not in (None, *get_args(Format)):
        raise InputError(f"format: {format!r} is not one of {', '.join(get_args(Format))}.")
    if format not in (None, implied) or (
        path.suffix and not name.endswith(_ENDINGS[implied]) and not format
    ):
        raise InputError(
            f"{path}: name a folder or a .nii.gz for nifti, a .ome.tif for ome-tiff, a .zarr for "
            "ome-zarr, or a .ply or .gii for mesh."
        )
    names = [variables] if isinstance(variables, str) else list(variables or recipe.layers)
    grid = recipe.grid(None if implied == "nifti" else pixel_size)
    with scheduler_for(client, workers, 4 * grid.size * len(names)) as scheduler:
        if implied == "nifti":
            # Directions in the section's frame would mislead in the MRI's; their own files serve.
            plain = [n for n in names if variables or recipe.image(n).kind in ("scalar", "labels")]
            return _to_nifti(recipe, plain, path, pixel_size, scheduler)
        if implied == "ome-zarr":
            write_ome_zarr(recipe, names if variables else None, grid, absolute(out), scheduler)
        elif implied == "ome-tiff":
            write_ome_tiff({n: recipe.aligned(n, grid) for n in names}, path, scheduler)
        else:
            _to_mesh(recipe, names[0], path, pixel_size)
    return [path]


def _to_nifti(
    recipe: Recipe,
    names: Sequence[str],
    path: Path,
    voxel_size: Length | None,
    scheduler: Scheduler,
) -> list[Path]:
    to_mri, tissue, grid = (
        recipe.to_mri,
        recipe.tissue(recipe.record["guide"]),
        recipe.reference.grid,
    )
    if voxel_size is not None:  # finer voxels are affordable only round the section
        grid = grid.with_spacing(parse_length(voxel_size))
        index = grid.to_index(to_mri(tissue.grid.rescaled(8).points()))[:, ::-1]
        low = np.floor(index.min(axis=0) - 2).clip(0, np.array(grid.shape) - 1).astype(int)
        grid = grid.window(
            tuple(map(slice, low, np.maximum(np.ceil(index.max(axis=0) + 3).astype(int), low + 1)))
        )
    if grid.size > _MAX_VOXELS:
        raise InputError(
            f"At that pixel_size the volume would have {grid.size:,} voxels; "
            f"the limit is {_MAX_VOXELS:,}. Use a larger one."
        )
    fine = recipe.grid(float(max(grid.spacing.min() / 8, recipe.guide.grid.spacing.min())))
    stem, is_file, ending = path.name.rpartition(".nii")
    written: list[Path] = []

    def write(image: Image, name: str) -> None:
        beside = path.with_name(f"{stem}_{file_name(name)}.nii{ending}") if written else path
        written.append(beside if is_file else path / f"{file_name(name)}.nii.gz")
        write_any(image, written[-1].as_posix(), scheduler)

    for name in names:
        values, coverage = splat_on(scheduler, recipe.aligned(name, fine), to_mri, grid, tissue)
        write(values, name)
    write(coverage, "coverage" if "coverage" not in names else "coverage of the section")
    return written


def _to_mesh(recipe: Recipe, name: str, path: Path, pixel_size: Length | None) -> None:
    grid: Grid = recipe.grid(pixel_size)
    if pixel_size is None and max(grid.shape) > _MESH_SIDE:
        grid = grid.rescaled(max(grid.shape) / _MESH_SIDE)
    present = recipe.tissue(recipe.record["guide"]).at(grid.points(), fill=0) > 0
    colours = eight_bit_colours(pixels_of(recipe.aligned(name, grid)).read_all()).reshape(-1, 3)
    vertices = recipe.to_mri(grid.points()[present])
    triangles = triangulate(present.reshape(grid.shape))
    # Between pieces that touched on the slide, a triangle would span the way that they drifted.
    lengths = np.linalg.norm(np.ptp(vertices[triangles], axis=1), axis=1)
    triangles = triangles[lengths < _TORN * np.linalg.norm(grid.spacing)]
    write_mesh(path, vertices, triangles, colours[present])
