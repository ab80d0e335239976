"""The catalogue of a study's stacks: a file for intake, and a mapping that can be searched."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import yaml

from histozarr._errors import InputError
from histozarr._yaml import Plain
from histozarr.formats._stores import FORMAT_VERSION, Location, absolute, write_file
from histozarr.study._jobs.index import read_index, read_json, write_json
from histozarr.study._jobs.layout import CATALOG, CATALOG_TABLE
from histozarr.study._results.stacks import open_stack

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_ALIASES = {"stain": "stains", "map": "maps", "mri": "maps"}


class Catalog(Mapping[str, "xr.Dataset"]):
    """A study's stacks by name, `subject/sample`. Each opens lazily when it is looked up."""

    def __init__(
        self, out: str, entries: Mapping[str, Mapping[str, Any]], keys: Sequence[str] | None = None
    ) -> None:
        self._out, self._entries = out, entries
        self._keys = keys or list(dict.fromkeys(key for entry in entries.values() for key in entry))

    def __getitem__(self, name: str) -> xr.Dataset:
        return open_stack(self.location(name))

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def location(self, name: str) -> str:
        """Where a stack is stored, for `open_stack` with another `pixel_size`."""
        return f"{self._out}/{self._entries[name]['path']}"

    @property
    def volumes(self) -> dict[str, str]:
        """Where the study's series and mosaics lie, for `open_volume`, by `subject/name/stain`."""
        return {
            f"{e.about.subject}/{e.about.volume}/{e.about.volume_of}": f"{self._out}/{key}"
            for key, e in read_index(self._out).entries.items()
            if e.role == "volume" and e.made
        }

    def search(self, /, **wanted: Any) -> Catalog:
        """The stacks that meet every condition.

        Keys are `subject`, `sample`, `slab`, `series`, `block`, `stain`, `map`, `verdict` and
        the study's metadata.
        A list or set means any of its values. `slice(60, 70)`, `(60, 70)` and `"60..70"` are a
        range with both ends included, and either may be left open.
        """
        entries = self._entries
        for key, condition in wanted.items():
            key = key if key in self._keys else _ALIASES.get(key, key)
            if self._keys and key not in self._keys:
                known = [*self._keys, *_ALIASES]
                nearest = difflib.get_close_matches(key, known, n=1)
                hint = f"Did you mean {nearest[0]}?" if nearest else f"Keys: {', '.join(known)}."
                raise InputError(f"No stack has the key {key!r}. {hint}")
            condition = _as_range(condition)
            entries = {
                name: entry for name, entry in entries.items() if _meets(entry.get(key), condition)
            }
        return Catalog(self._out, entries, self._keys)

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each stack, with everything that can be searched."""
        import pandas as pd

        return pd.DataFrame(
            list(self._entries.values()),
            pd.Index(list(self._entries), name="name"),
            list(self._keys),
        )

    def __repr__(self) -> str:
        names = ", ".join(list(self)[:6]) + (", …" if len(self) > 6 else "")
        return f"<Catalog of {len(self)} stacks: {names}>"

    def _repr_html_(self) -> str:
        return self.to_dataframe().drop(columns="path", errors="ignore").to_html(max_rows=40)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _as_range(condition: Any) -> Any:
    if isinstance(condition, str) and (
        ends := re.fullmatch(r"(-?\d+(?:\.\d+)?)?\.\.(-?\d+(?:\.\d+)?)?", condition)
    ):
        return slice(*(float(end) if end else None for end in ends.groups()))
    if (
        isinstance(condition, tuple)
        and len(condition) == 2
        and all(end is None or _is_number(end) for end in condition)
    ):
        return slice(*condition)
    if hasattr(condition, "tolist"):
        return condition.tolist()
    return (
        [_as_range(c) for c in condition]
        if isinstance(condition, list | tuple | set | frozenset)
        else condition
    )


def _meets(value: Any, condition: Any) -> bool:
    if isinstance(value, list):
        return any(_meets(item, condition) for item in value)
    if isinstance(condition, list):
        return any(_meets(value, option) for option in condition)
    if isinstance(condition, range):
        return _is_number(value) and value in condition
    if isinstance(condition, slice):
        low, high = condition.start, condition.stop
        comparable = all(end is None or _is_number(end) == _is_number(value) for end in (low, high))
        return (
            value is not None
            and comparable
            and (low is None or low <= value)
            and (high is None or value <= high)
        )
    if isinstance(condition, str) and not isinstance(value, str | None):  # typed on a command line
        return condition.lower() == str(value).lower() or (
            _is_number(value) and Plain(condition).guess() == value
        )
    return bool(value == condition)


def open_catalog(out: Location) -> Catalog:
    """The stacks in a study's output folder (or its `catalog.yaml`)."""
    out = absolute(out).removesuffix(f"/{CATALOG}")
    return Catalog(out, read_json(out, CATALOG_TABLE)["stacks"])


def _stack_entries(out: str) -> dict[str, dict[str, Any]]:
    entries = {}
    for key, entry in read_index(out).entries.items():
        if entry.role == "stack" and entry.made:
            about, facts = entry.about, entry.facts
            own: dict[str, Any] = {
                "subject": about.subject,
                "sample": about.sample,
                "verdict": entry.verdict,
                "stains": list(facts.stains),
                "maps": list(facts.maps),
                "guide": facts.guide,
                "reference": facts.reference,
                "slab": about.in_slab,
                "path": key,
            }
            own |= {k: v for k, v in (("series", about.in_series), ("block", about.in_block)) if v}
            clashing = {
                f"metadata_{name}" if name in own or name in _ALIASES else name: value
                for name, value in about.metadata.items()
            }
            entries[f"{about.subject}/{about.sample}"] = own | clashing
    return entries


def write_catalog(out: str) -> None:
    """Write the intake catalogue, and its entries again as JSON, which loads far faster.

    Its paths start from its own folder, so the folder may move.
    """
    stacks, data, entries = _stack_entries(out), {}, {}
    write_json(out, CATALOG_TABLE, {"stacks": stacks})
    for number, (name, entry) in enumerate(stacks.items()):
        url = f"{{CATALOG_DIR}}/{entry['path']}"
        data[f"stack{number}"] = {
            "datatype": "intake.readers.datatypes:Zarr",
            "kwargs": {"url": url},
            "metadata": {},
            "user_parameters": {},
        }
        entries[name] = {
            "reader": "intake.readers.readers:XArrayDatasetReader",
            "kwargs": {"args": [f"{{data(stack{number})}}"], "chunks": {}, "consolidated": False},
            "metadata": dict(entry),
            "output_instance": "xarray:Dataset",
            "user_parameters": {},
        }
    catalog = {
        "version": 2,
        "metadata": {"histozarr": {"format_version": FORMAT_VERSION}},
        "aliases": {name: name for name in entries},  # without them, intake lists nothing
        "data": data,
        "entries": entries,
        "user_parameters": {},
    }
    text = yaml.dump(catalog, Dumper=getattr(yaml, "CSafeDumper", yaml.SafeDumper), sort_keys=False)
    write_file(f"{out}/{CATALOG}", text.encode())
