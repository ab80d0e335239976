"""The engine's own door, for registrations that no preset describes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from histozarr._errors import InputError
from histozarr._threads import single_threaded
from histozarr._units import Length
from histozarr.grids._grid import Array, Grid
from histozarr.images._image import Image
from histozarr.images._scattered import ScatteredImage
from histozarr.registration._bases import Free, as_points
from histozarr.registration._costs import Cost
from histozarr.registration._greyscale import greyscale_of
from histozarr.registration._mind import Mind
from histozarr.registration._objective import Objective
from histozarr.registration._pair import Pair, Region, sample_source
from histozarr.registration._schedule import SOLVERS
from histozarr.registration._settings import Size
from histozarr.transforms._base import Chain, Transform


@dataclass(frozen=True)
class Optimum:
    """The fitted chain, with the same links as at the start, and its cost on the last level."""

    transform: Chain
    cost: float


@single_threaded()
def optimise(
    source: Image | ScatteredImage,
    target: Image,
    start: Transform,
    *,
    free: Iterable[int] | Mapping[int, Free],
    cost: Cost | Mapping[Cost, float] | None = None,
    levels: Sequence[Length] = ("3%", "1.5%", "0.75%"),
    source_mask: Image | Array | None = None,
    target_mask: Image | Array | None = None,
    region: Region = "outline",
    solver: str = "gauss-newton",
    iterations: int = 30,
    tolerance: float = 1e-5,
) -> Optimum:
    """Change some links of a chain so that `source` matches `target`. There is no search.

    Args:
        source, target: the images. A scattered source needs a cost that compares single values.
        start: a transform or chain from source to target points, near enough to the answer.
        free: the places in the chain of the links to optimise; the others stay as they are.
            A mapping gives each its bounds and regularisers, as a `Free`.
        cost: one cost, or several with their weights; by default `Mind()`.
        levels: pixel sizes, coarse to fine: lengths, or shares of the tissue's width.
        source_mask, target_mask: as for `register`.
        region: what counts of the source: the tissue and its `outline`, its `interior`, or
            `everything`.
        solver: `gauss-newton`, or `bobyqa`, which uses no derivatives.
        iterations: the most for each level; for `bobyqa`, evaluations for each parameter.
        tolerance: the relative gain below which a level ends.

    Returns:
        The optimum, with its `transform`.

    Raises:
        InputError: if a free link has no parameters, or a cost does not suit the source.
    """
    chain = Chain([start])
    if (chain.source_ndim, chain.target_ndim) != (source.ndim, target.ndim):
        raise InputError(
            f"{chain!r} does not map a {source.ndim}D source to a {target.ndim}D target."
        )
    if solver not in SOLVERS:
        raise InputError(f"solver: {solver!r} is not one of {', '.join(SOLVERS)}.")
    given = free if isinstance(free, Mapping) else dict.fromkeys(free, Free())
    if not levels or any(not -len(chain) <= place < len(chain) for place in given):
        raise InputError(
            f"Give at least one level, and in `free` places from 0 to {len(chain) - 1}."
        )
    limits = {place % len(chain): how._anchored(chain[place]) for place, how in given.items()}
    costs = list(cost.items()) if isinstance(cost, Mapping) else [(cost or Mind(), 1.0)]
    grey = None if isinstance(source, ScatteredImage) else greyscale_of(source, source_mask)
    grey_target = greyscale_of(target, target_mask)
    for level in levels:
        domain: Grid | Array
        if isinstance(source, ScatteredImage):
            pixel = Size.parse(level).millimetres(float(np.ptp(source.points, axis=0).max()))
            domain, count = source.points, len(source.points)
            values, weights = (
                source.values.reshape(count, -1).mean(axis=1).astype(np.float32),
                np.full(count, 1 / count, np.float32),
            )
        else:
            assert grey is not None
            pixel = Size.parse(level).millimetres(
                grey.width or float(np.ptp(source.grid.bounds(), axis=0).max())
            )
            pixel = max(pixel, float(source.grid.spacing.min()))
            domain, values, weights = sample_source(grey, pixel, region)
        if not weights.any():
            raise InputError(
                f"No tissue of the source shows at {pixel:.3g} mm. Use finer levels, or a mask."
            )
        points = as_points(domain)
        pair = Pair(
            domain,
            values,
            weights,
            grey_target.sampler(pixel, chain(points[:: len(points) // 4999 + 1])),
            pixel,
        )
        state = SOLVERS[solver](Objective(pair, costs, chain, limits), iterations, tolerance)
        chain = Chain(state.links)
    return Optimum(chain, state.value)
