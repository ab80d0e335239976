"""FreeSurfer's linear transform arrays, through nitransforms."""

from pathlib import Path

from histozarr.transforms._base import Transform
from histozarr.transforms._linear import Affine


def read_lta(path: Path) -> Transform:
    """The map from the file's `src` volume to its `dst`, whichever type it is stored as."""
    from nitransforms.io.lta import FSLinearTransformArray

    (destination_to_source,) = FSLinearTransformArray.from_string(path.read_text()).to_ras()
    return Affine(destination_to_source).inverse()
