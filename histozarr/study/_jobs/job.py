"""A job is one step of a study, and makes one store. Its fields say what that store depends on."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeAlias

from histozarr.formats._assembly import Assembly, Writer, write_alone
from histozarr.study._jobs.layout import store_key

if TYPE_CHECKING:
    from histozarr.methods._pairwise.starts import Hints
    from histozarr.study._jobs.context import Context
    from histozarr.study._jobs.corrections import Correction

Role: TypeAlias = Literal["convert", "import", "fit", "search", "sites", "stack", "slab", "volume"]
Need: TypeAlias = Literal["needs", "wants", "consults"]
Work: TypeAlias = Callable[["Context"], None]

# The `metadata` of a field. By default a job cannot run without the results that its fields name.
OPTIONAL = {"need": "wants"}  # it uses those that succeed
CONSULTED = {"need": "consults"}  # it looks at them only to explain a fit that is not good
UNSEEN = {"unseen": True}  # the value does not decide the result, or another field stands for it


def digest_of(content: Any) -> str:
    """A short hash of plain data."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:20]


@dataclass(frozen=True)
class Ref:
    """Another job's result. With a `part`, a change to its other parts redoes nothing."""

    key: str
    part: str = ""

    def only(self, part: str) -> Ref:
        """One part of it."""
        return Ref(self.key, part)


@dataclass(frozen=True)
class File:
    """A user's file. Only the name that the study gives it counts, so that a study can move."""

    path: str = field(metadata=UNSEEN)
    file: str
    fingerprint: str | None


@dataclass(frozen=True, kw_only=True)
class About:
    """What a job is, for people and for the index.

    Attributes:
        key: its store's path within the output folder.
        sample, slab, block, volume: what it belongs to, if not the whole subject.
        space, ndim: the space that its image defines.
        source: of an MRI, its file, in which subjects that list it meet.
        joins: the two spaces that its transform joins.
    """

    key: str
    subject: str
    step: str
    sample: str | None = None
    slab: str | None = None
    block: str | None = None
    volume: str | None = None
    volume_of: str | None = None
    stain: str | None = None
    space: str | None = None
    ndim: int = 2
    source: str | None = None
    same_space_as: str | None = None
    joins: tuple[str, str] | None = None
    in_slab: str | None = None
    in_series: str | None = None
    in_block: str | None = None
    metadata: Mapping[str, Any] = field(default_factory=dict)

    @property
    def owner(self) -> str | None:
        """The sample, slab, block or volume."""
        return self.sample or self.slab or self.block or self.volume

    @property
    def sequel(self) -> str | None:
        """Of a section's fit that later ones go on from, the key of the last."""
        is_early = self.step in ("section alone", "before synthesis")
        return store_key(self.subject, "transforms", f"{self.owner}_to_mri") if is_early else None

    @property
    def label(self) -> str:
        """Its subject, owner and step."""
        return " ".join(filter(None, [self.subject, self.owner, self.step]))


@dataclass(frozen=True, kw_only=True)
class Job(ABC):
    """A kind of step is a frozen dataclass that extends this one.

    Its fields are its inputs: plain data, `File`s, `Ref`s, and dataclasses and containers of these.
    They give both its digest and its dependencies. A field at its default is left out of the
    digest, so adding one redoes nothing. Raise `version` when the same inputs give another result.
    """

    role: ClassVar[Role] = "search"
    version: ClassVar[int] = 1
    is_correctable: ClassVar[bool] = False

    about: About = field(metadata=UNSEEN)
    accepted: bool = field(default=False, metadata=UNSEEN)
    rulings: Mapping[str, str] = field(default_factory=dict, metadata=UNSEEN)  # from the viewer
    correction: Correction | None = None  # likewise, if it `is_correctable`

    @property
    def can_wait(self) -> bool:
        """Whether no fit needs its store, so that it runs only when nothing else can."""
        return False

    def corrected(self, hints: Hints) -> Hints:
        """The hints for its fit, with what the user has fixed."""
        return self.correction.of(hints) if self.correction else hints

    @abstractmethod
    def run(self, context: Context) -> None:
        """Write the store."""

    def stages(self, token: str) -> list[list[Work]]:
        """Its tasks. Those of one stage may run at once. `token` is new for each run."""
        return [[self.run]]

    @property
    def inputs(self) -> dict[str, Any]:
        """What decides its store's content, besides other jobs' results, as plain data."""
        return self._read[0]

    @property
    def upstream(self) -> Mapping[str, tuple[Need, str]]:
        """The key of each job that must end first, how much it is needed, and the part used."""
        return self._read[1]

    def keys(self, *needs: Need) -> list[str]:
        """Of the upstream jobs that are needed so much."""
        return [key for key, (need, _) in self.upstream.items() if need in needs]

    @functools.cached_property
    def _read(self) -> tuple[dict[str, Any], dict[str, tuple[Need, str]]]:
        upstream: dict[str, tuple[Need, str]] = {}
        inputs = _plain(self, "needs", upstream)
        return inputs | ({"version": self.version} if self.version > 1 else {}), upstream


@dataclass(frozen=True, kw_only=True)
class SharedJob(Job):
    """A job whose store may be large enough for several tasks to write."""

    store: ClassVar[str] = "image"

    @abstractmethod
    def shares(self) -> int:
        """How many tasks share it. This is asked before any job has run."""

    @abstractmethod
    def writer(self, context: Context, staging: str) -> Writer:
        """What writes its pieces."""

    def run(self, context: Context) -> None:
        write_alone(context.destination, self.store, functools.partial(self.writer, context))

    def stages(self, token: str) -> list[list[Work]]:
        if (shares := self.shares()) == 1:
            return [[self.run]]

        def task(action: Callable[..., None], *arguments: int) -> Work:
            return functools.partial(self._assemble, token, shares, action, arguments)

        writes = [task(Assembly.write, share) for share in range(shares)]
        return [[task(Assembly.begin)], writes, [task(Assembly.finish)]]

    def _assemble(
        self,
        token: str,
        shares: int,
        action: Callable[..., None],
        arguments: tuple[int, ...],
        context: Context,
    ) -> None:
        writer = functools.partial(self.writer, context)
        action(Assembly(context.destination, self.store, token, shares, writer), *arguments)


def _plain(value: Any, need: Need, upstream: dict[str, tuple[Need, str]]) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Ref):
        before, part = upstream.get(value.key, (need, value.part))
        upstream[value.key] = (
            min(before, need, key=_NEEDS.index),
            part if part == value.part else "",
        )
        return value.key
    if isinstance(value, Mapping):
        return {str(key): _plain(item, need, upstream) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, need, upstream) for item in value]
    return {
        name: _plain(getattr(value, name), max(need, own, key=_NEEDS.index), upstream)
        for name, default, own in _seen_fields(value.__class__)
        if default is dataclasses.MISSING or getattr(value, name) != default
    }


_NEEDS: tuple[Need, ...] = ("needs", "wants", "consults")


@functools.cache
def _seen_fields(kind: Any) -> list[tuple[str, Any, Need]]:
    return [
        (each.name, each.default, each.metadata.get("need", "needs"))
        for each in dataclasses.fields(kind)
        if not each.metadata.get("unseen")
    ]
