"""YAML that people write, read as typed and checked against a model."""

import contextlib
import copy
import difflib
import functools
import math
import operator
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import pydantic
import yaml

from histozarr._errors import InputError
from histozarr._text import read_text

MAX_YAML_BYTES = 5 * 10**7
MAX_NODES = 2_000_000
MAX_DEPTH = 40

Place = tuple[str | int, ...]
Model = TypeVar("Model", bound=pydantic.BaseModel)


class Strict(pydantic.BaseModel):
    """A model that refuses unknown keys, and suggests the nearest known one."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Plain(str):
    """An unquoted scalar, kept as typed so that `007`, `1.10` and `no` can be names."""

    def guess(self) -> str | int | float | bool:
        """The number or truth value it spells, if that loses nothing a reader would mean."""
        if self.lower() in ("true", "false"):
            return self.lower() == "true"
        digits = self.lstrip("+-")
        if not digits[:1].isdigit() or "_" in self or (digits[0] == "0" and digits[1:2].isdigit()):
            return str(self)
        for number in (int, float):
            try:
                return number(self)
            except ValueError:
                continue
        return str(self)


@dataclass
class Document:
    """Parsed content, with the line of every key."""

    name: str
    content: Any
    lines: dict[Place, int] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)

    def describe(self, place: Place, problem: str) -> str:
        """`problem`, led by the file, line and key it concerns."""
        place = tuple(key for key in place if key != "[key]")  # pydantic's mark for a wrong key
        known = next((place[:n] for n in range(len(place), 0, -1) if place[:n] in self.lines), ())
        line = f", line {self.lines[known]}" if known else ""
        key = f"{'.'.join(map(str, place))}: " if place else ""
        return f"{self.name}{line}: {key}{problem}"

    def salvage(self, model: type[Model]) -> tuple[Model | None, list[str], list[Place]]:
        """As much of the content as is a valid `model`, its problems, and the places left out."""
        content, problems = self.content, list(self.problems)
        removed: list[Place] = []
        for turn in range(MAX_DEPTH):
            try:
                return model.model_validate(content), problems, removed
            except pydantic.ValidationError as error:
                faults = error.errors()
            if not turn:
                content = copy.deepcopy(content)
                problems += [self.describe(e["loc"], _explain(e, model)) for e in faults]
            places = [_removable(content, fault["loc"]) for fault in faults]
            if not all(places):
                break
            for place in places:
                with contextlib.suppress(KeyError):  # it went with its parent
                    del functools.reduce(operator.getitem, place[:-1], content)[place[-1]]
            removed += places
        return None, problems, removed

    def validate(self, model: type[Model]) -> Model:
        """The content as `model`, or an `InputError` that lists every problem."""
        validated, problems, _ = self.salvage(model)
        if problems or validated is None:
            raise InputError("\n".join(problems))
        return validated


def _removable(content: Any, place: Place) -> Place:
    """The innermost key on the way to `place` that is there."""
    found: Place = ()
    for depth, key in enumerate(place, start=1):
        if isinstance(content, dict) and key in content:
            found = place[:depth]
        elif not (isinstance(content, list) and isinstance(key, int) and key < len(content)):
            break
        content = content[key]  # type: ignore[index]
    return found


def read_yaml(path: Path) -> Document:
    """Parse a YAML file. Scalars stay text; the model that validates them gives them types."""
    document = Document(str(path), None)
    try:
        loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
        text = read_text(path, MAX_YAML_BYTES)
        _refuse_deep_nesting(yaml.parse(text, loader), path)
        root = yaml.compose(text, loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        if "nesting depth" in str(error):  # libyaml's own limit, which it may reach before ours
            raise InputError(
                f"{path}: nests deeper than the limit of {MAX_DEPTH} levels."
            ) from error
        line = f", line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or "it is not text"
        mend = _mend(cause, "".join(text.splitlines()[mark.line : mark.line + 1]) if mark else "")
        raise InputError(f"{path}{line}: not valid YAML ({cause}). {mend}") from error
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path}: holds no `key: value` lines. Check that it is the right file.")
    if _expanded_size(root, 0, {}) > MAX_NODES:
        raise InputError(
            f"{path}: its aliases expand past the limit of {MAX_NODES:,} values "
            f"or {MAX_DEPTH} levels. Write them out."
        )
    document.content = _build(root, (), document)
    return document


def _mend(cause: str, line: str) -> str:
    if "\t" in line:
        return "It has a tab; indent with spaces."
    if "escape" in cause or "hexdecimal" in cause or "hexadecimal" in cause:
        return "A backslash in double quotes is an escape; use single quotes, or /."
    if "alias" in cause:
        return "Put quotes round a pattern that starts with *."
    return "Check the indentation and the quotes, and that a space follows each colon."


def _refuse_deep_nesting(events: Iterator[yaml.Event], path: Path) -> None:
    # The C composer recurses, and would overflow the stack.
    depth = 0
    for count, event in enumerate(events):
        if count > 2 * MAX_NODES:
            raise InputError(f"{path}: holds more than the limit of {MAX_NODES:,} values.")
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise InputError(f"{path}: nests deeper than the limit of {MAX_DEPTH} levels.")


def _expanded_size(node: yaml.Node, depth: int, known: dict[tuple[int, int], float]) -> float:
    """The number of values, counted without making them; infinite if they nest too deep."""
    if isinstance(node, yaml.ScalarNode) or depth > MAX_DEPTH:
        return 1 if depth <= MAX_DEPTH else math.inf
    if (id(node), depth) not in known:
        items = (item[1] if isinstance(item, tuple) else item for item in node.value)
        known[id(node), depth] = 1 + sum(_expanded_size(item, depth + 1, known) for item in items)
    return known[id(node), depth]


def _build(node: yaml.Node, place: Place, document: Document) -> Any:
    if isinstance(node, yaml.ScalarNode):
        if node.tag.endswith(":null"):
            return None
        return str(node.value) if node.style else Plain(node.value)
    if isinstance(node, yaml.SequenceNode):
        return [_build(item, (*place, i), document) for i, item in enumerate(node.value)]
    inherited: dict[str, Any] = {}
    own: dict[str, Any] = {}
    for key_node, value_node in node.value:
        if key_node.tag.endswith(":merge"):
            merged = _build(value_node, (*place, "<<"), document)
            for mapping in merged if isinstance(merged, list) else [merged]:
                inherited = {**mapping, **inherited} if isinstance(mapping, dict) else inherited
            continue
        key = str(key_node.value) if isinstance(key_node, yaml.ScalarNode) else "?"
        earlier = document.lines.get((*place, key))
        document.lines[(*place, key)] = key_node.start_mark.line + 1
        if key in own:
            repeated = f"is repeated from line {earlier}. Rename or remove one."
            document.problems.append(document.describe((*place, key), repeated))
        own[key] = _build(value_node, (*place, key), document)
    return {**inherited, **own}


def _explain(error: Mapping[str, Any], model: type[pydantic.BaseModel]) -> str:
    if error["type"] == "extra_forbidden":
        valid = _keys_at(model, error["loc"][:-1])
        nearest = difflib.get_close_matches(str(error["loc"][-1]), valid, n=1)
        hint = f"Did you mean `{nearest[0]}`?" if nearest else f"Valid keys: {', '.join(valid)}."
        if re.search(r":\S", str(error["loc"][-1])):
            hint = "Put a space after the colon."
        elif re.match(r"\d", str(error["loc"][-1])) and error["input"] is None:
            hint = "A decimal comma within braces needs quotes round its value."
        elif "\xa0" in str(error["loc"][-1]):
            hint = "It has a non-breaking space; type the line again."
        return f"unknown key. {hint}"
    if error["type"] == "missing":
        return "is required. Add it."
    if error["type"] in ("model_type", "dict_type"):
        return "must hold `key: value` entries."
    return str(error["msg"]).removeprefix("Value error, ")


def _keys_at(annotation: Any, place: Place) -> list[str]:
    """The keys allowed in the mapping at `place`."""
    if isinstance(annotation, type) and issubclass(annotation, pydantic.BaseModel):
        fields = annotation.model_fields
        if not place:
            return list(fields)
        inner = fields.get(str(place[0]))
        return _keys_at(inner.annotation, place[1:]) if inner else []
    if getattr(annotation, "__origin__", None) in (dict, list, tuple):
        place = place[1:]
    return [key for inner in getattr(annotation, "__args__", ()) for key in _keys_at(inner, place)]
