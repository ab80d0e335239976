"""The default solver."""

from histozarr.registration._bases import Basis
from histozarr.registration._objective import Objective, State

_BOLDEST = 12.0


def gauss_newton(objective: Objective, iterations: int, tolerance: float) -> State:
    """Step each basis in turn until a round gains less than `tolerance`, as a share of the value.

    Unmatched texture adds curvature but no slope, so plain steps come out short. Each basis
    therefore learns, from its line searches, how much bolder to be.
    """
    state = objective.initial
    boldness = dict.fromkeys(objective.bases, 2.0)
    for _ in range(iterations):
        before = state.value
        for basis in objective.bases:
            state, length = _line_search(objective, state, basis, boldness[basis])
            boldness[basis] = min(max(boldness[basis] * length, 0.5), _BOLDEST)
        if before - state.value <= tolerance * abs(before):
            break
    return state


def _line_search(
    objective: Objective, state: State, basis: Basis, boldness: float
) -> tuple[State, float]:
    step = basis.step(state.links, objective.forces(state, basis), boldness)

    def at(length: float) -> State:
        return objective.evaluate(basis.moved(state.links, length * step))

    whole = at(1.0)
    if whole.value < state.value:
        longer = at(2.0)
        if longer.value < whole.value:
            return longer, 2.0
        # The lowest point of the parabola through the three values guides the next step.
        curvature = state.value - 2 * whole.value + longer.value
        return whole, 1 + (state.value - longer.value) / (2 * curvature) if curvature < float(
            "inf"
        ) else 1.0
    for length in (0.35, 0.1):
        shorter = at(length)
        if shorter.value < state.value:
            return shorter, length
    return state, 0.35
