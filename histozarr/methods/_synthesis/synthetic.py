"""What synthesis has learnt about a pair, as a fit keeps it and as users get it."""

from dataclasses import dataclass

import numpy as np

from histozarr.grids._grid import Array, Grid
from histozarr.images._image import Image


@dataclass(frozen=True)
class Synthetic:
    """What the target should show at each pixel of `grid`, in its own grey values.

    `uncertainty` is the posterior's root mean square spread of the displacement, in mm. Where
    `known` is 0, the maps only continue their nearest values.
    """

    grid: Grid
    mean: Array
    variance: Array
    uncertainty: Array
    known: Array


@dataclass(frozen=True)
class Synthesis:
    """What a fit learnt, as images in its source's space that are NaN away from its tissue.

    Attributes:
        mri: the target as predicted from the source, in the target's grey values.
        variance: the variance of that prediction.
        uncertainty: how far each pixel's displacement is left open by its own appearance and its
            neighbours', as a root mean square in mm.
    """

    mri: Image
    variance: Image
    uncertainty: Image


def as_images(synthetic: Synthetic) -> Synthesis:
    """The learnt arrays, as users get them."""
    named = {
        "mri": synthetic.mean,
        "variance": synthetic.variance,
        "uncertainty": synthetic.uncertainty,
    }
    return Synthesis(
        **{
            name: Image.from_array(
                np.where(synthetic.known, values, np.nan),
                affine=synthetic.grid.affine,
                name=f"synthetic {name}",
            )
            for name, values in named.items()
        }
    )
