"""Write a study file from a list of a lab's files."""

import math
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from histozarr._errors import InputError
from histozarr._yaml import Plain
from histozarr.formats._stores import Location, absolute
from histozarr.methods._planes import FACES, FRAMES
from histozarr.study._spec.json_schema import SCHEMA_FILE
from histozarr.study._spec.listings import Listed, from_bids, from_folder, from_table

# Columns that set a key if their value suits it. Otherwise they are metadata, like any other.
_OF_PLACES = {"plane": list(FRAMES), "face": list(FACES), "hemisphere": ["left", "right"]}
_FILES = ("cells", "annotations", "names", "mask", "ignore")
_KINDS = {
    "vector": r"(^|[\W_])v[123]$",
    "tensor": r"tensor",
    "labels": r"atlas|label|aseg|aparc|dseg",
}
_STRUCTURAL = r"t1w?$|trufi|struct|anat|t2w?$"
_COMMENTS = {
    "subjects": "Paths start from this file's folder.",
    "reference": "the scan that sections are fitted to, and whose world they end up in",
    "guide": "the stain that is fitted to the MRI; choose one that shows anatomy",
    "pixel_size": "overrides what a file says",
    "spacing": "between neighbouring sections",
    "kind": "guessed from the name",
}
_MOST_MISSING = 1000  # between two numbered sections


@dataclass(frozen=True)
class Draft:
    """What `init` did: a `summary`, and `notes` on what it guessed or could not place."""

    path: Path
    summary: str
    notes: list[str]


def init(source: Location, out: Location, *, pattern: str | Sequence[str] | None = None) -> Draft:
    """Write a commented study file from a table, a folder or a BIDS data set.

    Args:
        source: a CSV or Excel table with a row for each file, or a folder.
        out: the study file. It must not exist yet.
        pattern: for a folder that is not BIDS, how its files are named, such as
            `{subject}/{sample}_{stain}.svs`; or several. The fields are those of a table.

    Returns:
        Its `path`, a `summary`, and `notes` on what was guessed or could not be placed.

    Raises:
        InputError: if `out` exists, or no file could be placed.
    """
    origin, path, notes = Path(absolute(source)), Path(absolute(out)), list[str]()
    if path.exists() or path.is_symlink():
        raise InputError(f"{out}: exists, and init never overwrites. Give another name.")
    listed = _listing(origin, [pattern] if isinstance(pattern, str) else pattern or [], notes)
    subjects = {}
    for name, own in _grouped(_placeable(listed, notes), "subject").items():
        subjects[name] = _Subject(name, path.parent, notes).entry(own)
    if not subjects:
        raise InputError("\n".join([f"{source}: lists no file that could be placed.", *notes[:9]]))
    study = _with_shared_pixel_size(subjects)
    heading = [f"yaml-language-server: $schema={SCHEMA_FILE.as_uri()}", "", *notes]
    comments = [f"# {' '.join(line.split())}".strip() for line in heading]
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("x", encoding="utf-8") as file:
        file.write("\n".join([*comments, *_lines(study, set()), ""]))
    samples = [sample for each in subjects.values() for sample in each.get("samples", {}).values()]
    slides = sum(len(sample["stains"]) for sample in samples)
    return Draft(path, f"{len(subjects)} subjects, {len(samples)} samples, {slides} slides", notes)


def _listing(origin: Path, patterns: Sequence[str], notes: list[str]) -> list[Listed]:
    if not origin.is_dir():
        if patterns:
            raise InputError(f"{origin}: is not a folder, so it takes no pattern.")
        return from_table(origin, notes)
    if patterns:
        return from_folder(origin, patterns, notes)
    if not (origin / "dataset_description.json").exists():
        raise InputError(
            f"{origin}: is not a BIDS data set. Say how its files are named, with a pattern such "
            'as --pattern "{subject}/{sample}_{stain}.svs".'
        )
    return from_bids(origin, notes)


def _placeable(listed: Sequence[Listed], notes: list[str]) -> Iterator[Listed]:
    for each in listed:
        known, photo = each.known, each.known.get("photo", "").lower()
        if "slab" in known and not known.keys() & {"sample", "stain", "map"}:
            photo = "slab"
        roles = {
            "map": "map" in known and "stain" not in known,
            "slab": photo == "slab" and "slab" in known,
            "block": photo == "block" and "sample" in known,
            "slide": {"sample", "stain"} <= known.keys() and "map" not in known,
        }
        role = next((name for name, holds in roles.items() if holds), None)
        if "subject" not in known or role is None:
            lack = "a sample and a stain, or else a map" if "subject" in known else "a subject"
            notes.append(f"{each.where} ({each.path.name}) needs {lack}, and was left out.")
            continue
        if not each.path.exists():
            notes.append(f"{each.where}: {each.path} does not exist.")
        known["role"] = role
        yield each


def _grouped(listed: Any, key: str, *roles: str) -> dict[str, list[Listed]]:
    groups: dict[str, list[Listed]] = {}
    for each in listed:
        if key in each.known and (not roles or each.known["role"] in roles):
            groups.setdefault(each.known[key], []).append(each)
    return groups


class _Subject:
    def __init__(self, name: str, folder: Path, notes: list[str]) -> None:
        self._name, self._folder, self._notes = name, folder, notes

    def entry(self, listed: list[Listed]) -> dict[str, Any]:
        maps = {k: self._map(k, own) for k, own in _grouped(listed, "map", "map").items()}
        slabs = {k: self._slab(own) for k, own in _grouped(listed, "slab", "slab").items()}
        groups = _grouped(listed, "sample", "slide", "block")
        stains = Counter(each.known.get("stain") for each in listed)
        samples = {name: self._sample(name, own, slabs, stains) for name, own in groups.items()}
        samples = {name: sample for name, sample in samples.items() if sample["stains"]}
        # What all of a subject's samples share, or only its scans state, is the subject's.
        abouts = {name: _metadata(groups[name]) for name in samples}
        shared = _metadata([each for each in listed if each.known["role"] == "map"])
        shared = {key: value for key, value in shared.items() if not isinstance(value, list)}
        for key, value in _metadata(listed).items():
            rows = [each for each in listed if key in each.others]
            everywhere = all(key in about for about in abouts.values())
            if not isinstance(value, list) and (everywhere or rows == listed[:1]):
                shared[key] = value
        for name, about in abouts.items():
            if own := {key: value for key, value in about.items() if shared.get(key) != value}:
                samples[name]["metadata"] = own
        scalars = [k for k, scan in maps.items() if isinstance(scan, str) or "kind" not in scan]
        likely = [name for name in scalars if re.search(_STRUCTURAL, name, re.IGNORECASE)]
        if not maps:
            self._notes.append(f"{self._name} has no MRI. Add one under its `mri`.")
        entry = {
            "metadata": shared,
            "reference": len(maps) > 1 and next(iter(likely or scalars or maps)),
            "mri": maps,
            "slabs": slabs,
            "samples": samples,
            "series": self._series(listed),
        }
        return {key: value for key, value in entry.items() if value or key == "mri"}

    def _only(self, listed: list[Listed], what: str) -> Listed:
        for other in listed[1:]:
            twice = f"{self._name} has {what} already, from {listed[0].where}"
            self._notes.append(f"{other.where} ({other.path.name}) was left out: {twice}.")
        return listed[0]

    def _relative(self, path: Path) -> str:
        """Relative, unless that would climb far: then the two do not move together."""
        try:
            relative = Path(os.path.relpath(path, self._folder)).as_posix()
        except ValueError:  # on another drive
            return path.as_posix()
        return path.as_posix() if relative.startswith("../../../") else relative

    def _file(self, each: Listed, **more: Any) -> Any:
        entry = {"path": self._relative(each.path), **more}
        if each.known["role"] != "map" and (size := each.known.get("pixel size")):
            sizes = re.split(r"\s*[x×]\s+|\s+[x×]\s*", size)
            entry["pixel_size"] = sizes if len(sizes) == 2 else size
        for heading, value in list(each.others.items()):
            key, file = heading.lower(), each.folder / value.replace("\\", "/")
            if (key in _FILES and file.suffix and file.exists()) or key == "scene":
                entry[key] = value if key == "scene" else self._relative(file)
                del each.others[heading]
        return entry if len(entry) > 1 else entry["path"]

    def _map(self, name: str, listed: list[Listed]) -> Any:
        each = self._only(listed, f"the map {name}")
        kind = _taken([each], "kind", ["scalar", *_KINDS])
        kind = kind or next((k for k, like in _KINDS.items() if re.search(like, name, re.I)), None)
        return self._file(each, **({"kind": kind} if kind not in (None, "scalar") else {}))

    def _slab(self, listed: list[Listed]) -> dict[str, Any]:
        return {"photos": [self._file(each) for each in listed], **_placing(listed)}

    def _sample(
        self, name: str, listed: list[Listed], slabs: Mapping[str, Any], counts: Counter[Any]
    ) -> dict[str, Any]:
        stains = {
            stain: self._file(self._only(own, f"{stain} of {name}"))
            for stain, own in _grouped(listed, "stain", "slide").items()
        }
        entry, slab = _placing(listed), next(iter(_grouped(listed, "slab")), None)
        blocks = [each for each in listed if each.known["role"] == "block"]
        if not stains:
            self._notes.append(f"{self._name} {name} has no slide, and was left out.")
        elif blocks and slab is not None and slab in slabs:
            slabs[slab].update(entry | slabs[slab])
            block = self._only(blocks, f"a photo of {name}")
            entry = {"slab": slab, "block_photo": self._file(block)}
        elif blocks or slab:
            lack = "a photo of its block" if slab in slabs else "the photos of its slab"
            self._notes.append(f"{self._name} {name} lacks {lack}: it goes straight into the MRI.")
        guide = {"guide": max(stains, key=counts.__getitem__)} if len(stains) > 1 else {}
        return {**entry, **guide, "stains": stains}

    def _series(self, listed: list[Listed]) -> dict[str, Any]:
        series = {}
        for name, own in _grouped(listed, "series", "slide", "slab").items():
            key = "slab" if all(each.known["role"] == "slab" for each in own) else "sample"
            members = _grouped(own, key)
            numbers = [next(iter(_grouped(m, "section number")), "") for m in members.values()]
            if not (spacing := next(iter(_grouped(own, "spacing")), None)):
                self._notes.append(f"{self._name}: the series {name} needs its `spacing`.")
            series[name] = {"spacing": spacing, f"{key}s": _in_order(list(members), numbers)}
        return series


def _in_order(names: list[str], numbers: list[str]) -> list[str]:
    """By their numbers, with `missing` for each that was skipped; or else as they were listed."""
    if not all(number.isdecimal() for number in numbers) or len(set(map(int, numbers))) < len(
        names
    ):
        return names
    by_number = dict(sorted(zip(map(int, numbers), names, strict=True)))
    first, last = min(by_number), max(by_number)
    step = math.gcd(*(number - first for number in by_number)) or 1
    if (last - first) / step > _MOST_MISSING + len(names):
        return list(by_number.values())
    return [by_number.get(number, "missing") for number in range(first, last + 1, step)]


def _taken(listed: Sequence[Listed], key: str, valid: Sequence[str]) -> str | None:
    """The value of a column that sets a key. It is then no metadata, unless it is the side."""
    found = None
    for each in listed:
        for heading, value in list(each.others.items()):
            if heading.lower() == key and value.lower() in valid:
                found = found or value.lower()
                if key != "hemisphere":
                    del each.others[heading]
    return found


def _placing(listed: Sequence[Listed]) -> dict[str, Any]:
    return {
        key: found for key, valid in _OF_PLACES.items() if (found := _taken(listed, key, valid))
    }


def _metadata(listed: Sequence[Listed]) -> dict[str, Any]:
    values: dict[str, dict[str, None]] = {}
    for each in listed:
        for key, value in each.others.items():
            is_decimal = re.fullmatch(r"-?\d+,\d{1,2}", value)
            values.setdefault(key, {})[value.replace(",", ".") if is_decimal else value] = None
    return {key: next(iter(own)) if len(own) == 1 else list(own) for key, own in values.items()}


def _with_shared_pixel_size(subjects: dict[str, Any]) -> dict[str, Any]:
    """A size that every slide has is said once."""
    groups = [s["stains"] for each in subjects.values() for s in each.get("samples", {}).values()]
    sizes = [
        isinstance(s, dict) and s.get("pixel_size") for group in groups for s in group.values()
    ]
    if len(sizes) < 2 or not sizes[0] or sizes.count(sizes[0]) < len(sizes):
        return {"subjects": subjects}
    for group in groups:
        for stain, slide in group.items():
            del slide["pixel_size"]
            group[stain] = slide if len(slide) > 1 else slide["path"]
    return {"pixel_size": sizes[0], "subjects": subjects}


def _lines(content: Mapping[str, Any], explained: set[str], depth: int = 0) -> Iterator[str]:
    """YAML with a line for each file, and a comment on each key's first use."""
    for key, value in content.items():
        is_new = key in _COMMENTS.keys() - explained
        lead, comment = f"{'  ' * depth}{_flow(key)}:", f"  # {_COMMENTS[key]}" if is_new else ""
        explained.add(key)
        if isinstance(value, dict) and value and key != "metadata" and "path" not in value:
            yield lead + comment
            yield from _lines(value, explained, depth + 1)
        else:
            yield f"{lead} {_flow(value, typed=key in ('metadata', 'pixel_size'))}{comment}"


def _flow(value: Any, typed: bool = False) -> str:
    """On one line. A name stays text for any YAML reader; a `typed` value may be a number."""
    if isinstance(value, dict):
        pairs = (f"{_flow(k)}: {_flow(v, typed or k == 'pixel_size')}" for k, v in value.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list):
        return f"[{', '.join(_flow(item, typed) for item in value)}]"
    if value is None or (typed and not isinstance(Plain(value).guess(), str)):
        return value or ""
    style = None if value.isprintable() else '"'
    options: dict[str, Any] = {"allow_unicode": True, "width": 10**9, "default_style": style}
    return yaml.safe_dump([value], default_flow_style=True, **options).strip()[1:-1]
