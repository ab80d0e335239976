"""What a search asks of one value: equality in any letter case, one of several, or a range."""

import datetime
import re
from typing import Any

from histozarr._yaml import Plain

_NUMBER, _DATE = r"-?\d+(?:\.\d+)?", r"\d{4}(?:-\d\d){0,2}"


def as_condition(wanted: Any) -> Any:
    """A value, a slice, a range, or a list of those."""
    if isinstance(wanted, str):
        if ends := re.fullmatch(rf"({_NUMBER})?\.\.({_NUMBER})?", wanted):
            return slice(*(float(end) if end else None for end in ends.groups()))
        if ends := re.fullmatch(rf"({_DATE})?\.\.({_DATE})?", wanted):
            return slice(*ends.groups())
    if isinstance(wanted, datetime.date):
        return wanted.isoformat().removesuffix("T00:00:00")
    if isinstance(wanted, tuple) and len(wanted) == 2 and all(map(_ends_a_range, wanted)):
        wanted = slice(*wanted)
    if isinstance(wanted, slice):
        return slice(as_condition(wanted.start), as_condition(wanted.stop))
    if hasattr(wanted, "tolist"):
        return as_condition(wanted.tolist())
    if isinstance(wanted, list | tuple | set | frozenset):
        return [as_condition(each) for each in wanted]
    return wanted


def meets(value: Any, condition: Any) -> bool:
    """Whether a value, or any in a list of them, meets a condition."""
    if isinstance(value, list):
        return any(meets(item, condition) for item in value)
    if isinstance(condition, list):
        return any(meets(value, option) for option in condition)
    if isinstance(condition, range):
        return _is_number(value) and value in condition
    if isinstance(condition, slice):
        return value is not None and _is_within(value, condition.start, condition.stop)
    if isinstance(condition, str) and value is not None:  # perhaps typed on a command line
        same_number = _is_number(value) and Plain(condition).guess() == value
        return same_number or condition.casefold() == str(value).casefold()
    return bool(value == condition)


def _is_within(value: Any, low: Any, high: Any) -> bool:
    ends = [end for end in (low, high) if end is not None]
    if isinstance(value, str) and re.match(r"\d{4}-\d\d", value):  # a year or month is all of it
        low, high = (f"{end:.0f}" if _is_number(end) else end for end in (low, high))
        return (low is None or low <= value) and (high is None or value[: len(high)] <= high)
    if any(_is_number(end) != _is_number(value) for end in ends):
        return False
    return (low is None or low <= value) and (high is None or value <= high)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _ends_a_range(end: Any) -> bool:
    is_date = isinstance(end, datetime.date) or re.fullmatch(r"\d{4}-\d\d(-\d\d)?", str(end))
    return end is None or _is_number(end) or bool(is_date)
