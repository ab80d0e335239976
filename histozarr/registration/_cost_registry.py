"""The costs that settings may name, and a way to add one's own."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

from pydantic import ValidationInfo

from histozarr._errors import InputError
from histozarr.registration._costs import Cost
from histozarr.registration._intensity_costs import (
    CorrelationRatio,
    LocalCorrelation,
    MutualInformation,
    SquaredDifference,
)
from histozarr.registration._mind import Mind

if TYPE_CHECKING:
    from histozarr.registration._settings import Settings

CostMaker: TypeAlias = Callable[["Settings"], Cost]

LEARNT = "synthesis"  # made for each pair by its method
BUILT_IN: dict[str, CostMaker] = {
    "mind": lambda settings: Mind(settings.mind_floor),
    "local-correlation": lambda settings: LocalCorrelation(
        settings.correlation_radius, settings.correlation_floor
    ),
    "mutual-information": lambda _: MutualInformation(),
    "correlation-ratio": lambda _: CorrelationRatio(),
    "squared-difference": lambda _: SquaredDifference(),
}
ADDED: dict[str, tuple[Cost, int]] = {}


def add_cost(name: str, cost: Cost, *, version: int = 1) -> None:
    """Let `costs` name your own cost, in the `config` of `register` or of a study.

    It travels to a study's workers with their tasks.

    Args:
        name: what settings call it.
        cost: an instance of your `Cost`.
        version: raise it when you change the cost, so that a study redoes the fits that use it.

    Raises:
        InputError: if the name is that of a built-in cost.
    """
    if not isinstance(cost, Cost):
        raise InputError(f"{name}: {cost!r} is not an instance of histozarr.registration.Cost.")
    if name in (*BUILT_IN, LEARNT):
        raise InputError(f"{name}: is a built-in cost. Give yours another name.")
    ADDED[name] = cost, version


def known_cost(name: object, info: ValidationInfo) -> str:
    """The name, if a cost has it, or if the settings are only a finished fit's record."""
    if name not in (names := [*BUILT_IN, LEARNT, *ADDED]) and not info.context:
        raise ValueError(f"is not one of the costs {', '.join(names)}.")
    return str(name)
