"""ITK and ANTs transforms, through nitransforms.

ITK's files map points of the fixed image to points of the moving one, in LPS. The moving image
is our source, so each is read as the inverse of what it holds.
"""

import io
import re
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from histozarr._errors import InputError
from histozarr.grids._grid import Grid
from histozarr.transforms._base import Chain, Transform
from histozarr.transforms._fields import split_off_affine
from histozarr.transforms._linear import Affine


def read_itk_affine(path: Path) -> Transform:
    """An affine as text (`.tfm`, `.txt`) or as ANTs's binary `.mat`."""
    from nitransforms.io.itk import ITKLinearTransform

    content = path.read_bytes()
    kinds = [
        kind.decode() for kind in re.findall(rb"([A-Za-z0-9]+)_(?:double|float)_\d_\d", content)
    ]
    if len(kinds) != 1 or kinds[0] not in ("AffineTransform", "MatrixOffsetTransformBase"):
        raise InputError(
            f"{path}: holds {', '.join(kinds) or 'no transform'}, and not a single affine. "
            "Make one of it with ANTs's `ConvertTransformFile --convertToAffineType`."
        )
    if content.lstrip().startswith(b"#Insight"):
        return Affine(ITKLinearTransform.from_string(content.decode()).to_ras()).inverse()
    return Affine(ITKLinearTransform.from_binary(io.BytesIO(content)).to_ras()).inverse()


def read_itk_warp(path: Path) -> Transform:
    """A displacement field as 5D NIfTI."""
    from nitransforms.io.itk import ITKDisplacementsField

    return _field(ITKDisplacementsField.from_image(nibabel.load(path, mmap=False))).inverse()


def read_itk_composite(path: Path) -> Transform:
    """An HDF5 file of affines and fields, which ITK applies from the last to the first."""
    from nitransforms.io.itk import ITKCompositeH5

    parts = reversed(ITKCompositeH5.from_filename(path))
    return Chain(Affine(p.to_ras()) if hasattr(p, "to_ras") else _field(p) for p in parts).inverse()


def write_itk_affine(path: Path, matrix: np.ndarray) -> None:
    """Write a source → target matrix for `antsApplyTransforms -i source -r target`."""
    import scipy.io

    to_lps = np.diag([-1.0, -1.0, 1.0, 1.0])
    back = to_lps @ np.linalg.inv(matrix) @ to_lps
    parameters, kind = (
        np.concatenate([back[:3, :3].ravel(), back[:3, 3]]),
        "AffineTransform_double_3_3",
    )
    if path.suffix == ".mat":
        scipy.io.savemat(path, {kind: parameters[:, None], "fixed": np.zeros((3, 1))}, format="4")
        return
    # Not through nitransforms, which rounds to six digits.
    lines = ["#Insight Transform File V1.0", "#Transform 0", f"Transform: {kind}"]
    lines += [
        f"Parameters: {' '.join(map(repr, parameters.tolist()))}",
        "FixedParameters: 0 0 0",
        "",
    ]
    path.write_text("\n".join(lines))


def write_itk_warp(path: Path, transform: Transform, target: Grid) -> None:
    """Write a displacement field on the target's grid, for the same command."""
    from nitransforms.io.itk import ITKDisplacementsField

    points = target.points()
    shifts = (transform.inverse()(points) - points).T.reshape(3, *target.shape).T
    nibabel.save(
        ITKDisplacementsField.to_image(
            nibabel.Nifti1Image(shifts.astype(np.float32), target.affine)
        ),
        path,
    )


def _field(image: Any) -> Transform:
    grid = Grid(image.shape[2::-1], image.affine)
    return split_off_affine(
        grid, grid.points() + np.asarray(image.dataobj, float).T.reshape(3, -1).T
    )
