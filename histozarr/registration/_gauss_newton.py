"""The default solver."""

import math
from collections.abc import Sequence
from typing import Any, Protocol, TypeVar

_MAX_RELAXATION = 12.0
_ABOUT_RIGHT = 1.5  # after a step this near to its best length, the next is not tried longer

State = TypeVar("State")


class Problem(Protocol[State]):
    """What the solver takes. A state has `links` and a `value`; a basis has `step` and `moved`."""

    @property
    def initial(self) -> State: ...
    @property
    def bases(self) -> Sequence[Any]: ...
    def evaluate(self, links: Any, /) -> State: ...
    def forces(self, state: State, basis: Any) -> Any: ...


def gauss_newton(problem: Problem[State], iterations: int, tolerance: float) -> State:
    """Step each basis in turn until a round gains less than `tolerance`, as a share of the value.

    Unmatched texture adds curvature but no slope, so plain steps come out short. Each basis
    therefore learns, from its line searches, how far to over-relax them.
    """
    state: Any = problem.initial
    relaxation = dict.fromkeys(problem.bases, 2.0)
    settled = dict.fromkeys(problem.bases, False)
    for _ in range(iterations):
        before = state.value
        for basis in problem.bases:
            state, length = _line_search(problem, state, basis, relaxation[basis], settled[basis])
            settled[basis] = not settled[basis] and length < _ABOUT_RIGHT
            relaxation[basis] = min(max(relaxation[basis] * length, 0.5), _MAX_RELAXATION)
        if before - state.value <= tolerance * abs(before):
            break
    return state


def _line_search(
    problem: Problem[Any], state: Any, basis: Any, relaxation: float, settled: bool
) -> tuple[Any, float]:
    step = basis.step(state.links, problem.forces(state, basis), relaxation)

    def at(length: float) -> Any:
        return problem.evaluate(basis.moved(state.links, length * step))

    whole = at(1.0)
    if whole.value < state.value and settled:
        return whole, 1.0
    if whole.value < state.value:
        longer = at(2.0)
        if longer.value < whole.value:
            return longer, 2.0
        # The lowest point of the parabola through the three values guides the next step.
        curvature = state.value - 2 * whole.value + longer.value
        beyond = (state.value - longer.value) / (2 * curvature) if curvature < math.inf else 0.0
        return whole, 1 + beyond
    for length in (0.35, 0.1):
        shorter = at(length)
        if shorter.value < state.value:
            return shorter, length
    return state, 0.35
