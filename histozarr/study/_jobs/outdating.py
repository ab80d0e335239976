"""Marks on the stores that no longer follow from their inputs, so that none passes as good."""

from collections.abc import Sequence

from histozarr.formats._stores import read_attributes, write_attributes
from histozarr.registration._verdicts import failing

_WAITING = "This is an earlier run's result: its inputs have changed, and no run has remade it."
_FAILED = "This is an earlier run's result: its inputs have changed, and the last run failed."


def mark_outdated(location: str, failure: Sequence[str] = ()) -> None:
    """Mark a store with a verdict, before it is made again, or after that has failed."""
    attributes = read_attributes(location)
    record = attributes.get("histozarr", {})
    if record.get("provenance", {}).get("verdict") is None:
        return
    judgement = failing([_FAILED, *failure] if failure else [_WAITING])
    record["outdated"] = list(judgement.reasons)
    if record["kind"] == "stack":  # plain xarray reads these
        attributes |= {"verdict": judgement.verdict, "reasons": record["outdated"]}
        if failure:
            record["provenance"]["digest"] = None
    write_attributes(location, attributes)


def confirm(location: str) -> None:
    """Take the mark off a store whose inputs have come out the same after all."""
    attributes = read_attributes(location)
    if (record := attributes["histozarr"]).pop("outdated", None):
        if record["kind"] == "stack":
            attributes |= {key: record["provenance"][key] for key in ("verdict", "reasons")}
        write_attributes(location, attributes)
