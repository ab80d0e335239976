"""A study's results on one screen: each reason once, with a count and the first few samples."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from histozarr.study._jobs.status import Result

_NAMES = 5
_MOST_REASONS = 10
_MOST_NOTES = 6
_STATES = ("failed", "flagged", "stale", "pending")
# What differs between two tellings of one reason: figures, file names and lists of samples.
_PARTICULARS = re.compile(
    r"\S*(\d|/|\w\.\w)\S*|(?<=^It holds ).*(?=, whose)|(?<=^It lacks ).*(?=, whose)"
)


def summarise(results: Sequence[Result]) -> list[str]:
    """The lines to print."""
    steps = sorted({f"{result._step}: " for result in results}, key=len, reverse=True)
    kinds: dict[str, tuple[str, str, dict[str, None]]] = {}
    doubts = {(r._owner, reason) for r in results if r.state == "flagged" for reason in r.reasons}
    for result in sorted(
        (r for r in results if r.state != "done"), key=lambda r: _STATES.index(r.state)
    ):
        for reason in result.reasons or [""]:
            while step := next((step for step in steps if reason.startswith(step)), None):
                reason = reason.removeprefix(step)  # later steps repeat it under this name
            if result.state == "failed" and (result._owner, reason) in doubts:
                continue  # a failed stack repeats its fits' mere doubts too
            kind = result.state + _PARTICULARS.sub("", reason)
            kinds.setdefault(kind, (result.state, reason, {}))[2][result._owner] = None
    ranked = sorted(kinds.values(), key=lambda kind: (_STATES.index(kind[0]), -len(kind[2])))
    lines = []
    for state, reason, owners in ranked[:_MOST_REASONS]:
        lines.append(f"{state:<8} {len(owners)}: {some_of(list(owners))}")
        if reason:
            lines.append(f"         {'The first: ' * (len(owners) > 1)}{reason}")
    if len(ranked) > _MOST_REASONS:
        lines.append(f"And {len(ranked) - _MOST_REASONS} more reasons; `status --all` lists them.")
    notes = list(dict.fromkeys(note for result in results for note in result.notes))
    lines += [f"note     {note}" for note in notes[:_MOST_NOTES]]
    if len(notes) > _MOST_NOTES:
        lines.append(f"And {len(notes) - _MOST_NOTES} more notes; `status --all` lists them.")
    return lines


def some_of(names: Sequence[str]) -> str:
    """The first few, and how many more."""
    more = f" and {len(names) - _NAMES} more" if len(names) > _NAMES else ""
    return ", ".join(names[:_NAMES]) + more
