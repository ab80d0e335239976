"""The built-in presets, and overrides laid over them."""

import difflib
import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from histozarr._errors import InputError
from histozarr._yaml import Document, read_yaml
from histozarr.registration._settings import Settings

Config: TypeAlias = Mapping[str, Any] | str | os.PathLike[str]

_FOLDER = Path(__file__).with_name("presets")


@functools.cache
def preset_names() -> tuple[str, ...]:
    """The names that `register` takes."""
    return tuple(sorted(path.stem for path in _FOLDER.glob("*.yaml")))


def load_settings(preset: str, *overrides: Config | None, by_preset: bool = False) -> Settings:
    """A preset with each override applied in turn.

    An override holds settings, or a section of settings under each preset's name; with
    `by_preset` it must be the latter. Mappings merge key by key; lists and single values replace.
    """
    if preset not in preset_names():
        nearest = difflib.get_close_matches(str(preset), preset_names(), n=1)
        hint = f"Did you mean {nearest[0]}? " if nearest else ""
        raise InputError(
            f"preset: {preset!r} is unknown. {hint}Presets: {', '.join(preset_names())}."
        )
    document = _built_in(preset)
    for override in overrides:
        if override is None:
            continue
        given = (
            Document("config", override)
            if isinstance(override, Mapping)
            else read_yaml(Path(override))
        )
        content, lines = given.content, given.lines
        if by_preset or any(key in preset_names() for key in content):
            if unknown := [key for key in content if key not in preset_names()]:
                raise InputError(
                    given.describe(
                        (unknown[0],),
                        f"is not a preset. Put settings under one of {', '.join(preset_names())}.",
                    )
                )
            content = content.get(preset) or {}
            lines = {place[1:]: line for place, line in lines.items() if place[0] == preset}
        document = Document(given.name, _merged(document.content, content), lines, given.problems)
        document.validate(Settings)
    return document.validate(Settings)


@functools.cache
def _built_in(preset: str) -> Document:
    document = read_yaml(_FOLDER / f"{preset}.yaml")
    if base := document.content.pop("extends", None):
        document.content = _merged(_built_in(base).content, document.content)
    return document


def _merged(base: Any, override: Any) -> Any:
    if not (isinstance(base, Mapping) and isinstance(override, Mapping)):
        return override
    return {**base, **{key: _merged(base.get(key), value) for key, value in override.items()}}
