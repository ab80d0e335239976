"""The derivative-free solver. Py-BOBYQA is GPL-3.0-or-later, and only this module imports it."""

from collections.abc import Sequence

import numpy as np

from histozarr._errors import InputError
from histozarr.grids._grid import Array, Grid
from histozarr.registration._objective import Objective, State
from histozarr.transforms._base import Chain, Transform

MAX_PARAMETERS = 300


def bobyqa(objective: Objective, iterations: int, tolerance: float) -> State:
    """Minimise within the bounds, with up to `iterations` evaluations for each parameter."""
    import pybobyqa

    links, bases = objective.initial.links, objective.bases
    start = np.concatenate([basis.parameters(links) for basis in bases])
    low, high = (np.concatenate([getattr(b, side) for b in bases]) for side in ("low", "high"))
    free = np.flatnonzero(low < high)
    if len(free) > MAX_PARAMETERS:
        raise InputError(
            f"bobyqa cannot move {len(free)} parameters (its limit is {MAX_PARAMETERS}). "
            "Use fewer control points, or the gauss-newton solver."
        )
    if not len(free):
        return objective.initial

    def chain_at(changes: Array) -> Sequence[Transform]:
        parameters, moved, used = start.copy(), links, 0
        parameters[free] += changes
        for basis in bases:
            moved = basis.with_parameters(moved, parameters[used : used + len(basis.low)])
            used += len(basis.low)
        return moved

    # In units that each move the tissue by about a pixel, one trust radius suits all parameters.
    domain = objective.domain
    points = domain.points() if isinstance(domain, Grid) else domain
    probes = points[:: max(len(points) // 211, 1)]
    before = Chain(links)(probes)
    reach = [
        np.abs(Chain(chain_at(1e-4 * e))(probes) - before).max() / 1e-4 for e in np.eye(len(free))
    ]
    units = np.minimum(objective.pixel / np.maximum(reach, 1e-3), (high - low)[free] / 2.5)
    lowest, highest = ((limit - start)[free] / units for limit in (low, high))
    best = objective.initial

    def value(scaled: Array) -> float:
        nonlocal best
        state = objective.evaluate(chain_at(scaled * units))
        best = state if state.value < best.value else best
        return state.value

    pybobyqa.solve(
        value,
        np.zeros(len(free)).clip(lowest, highest),
        bounds=(lowest.clip(-1e10), highest.clip(max=1e10)),
        rhobeg=1.0,
        rhoend=min(tolerance**0.5, 0.1),
        maxfun=max(iterations, 4) * (len(free) + 1),
        do_logging=False,
    )
    return best
