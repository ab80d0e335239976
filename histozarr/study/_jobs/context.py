"""Running one job. It is skipped if its store was made from the same things."""

from __future__ import annotations

import dataclasses
import errno
import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from histozarr._errors import InputError, InputWarning
from histozarr.formats._notes import read_notes
from histozarr.formats._stores import read_attributes
from histozarr.methods._fit import Fit
from histozarr.registration._verdicts import Judgement, Verdict, failing
from histozarr.study._jobs.job import Job, Ref, Work, digest_of
from histozarr.study._jobs.outdating import confirm

ACCEPTED = "+accepted"  # ends a digest, so that what follows from that store is made again
REJECTED = "+rejected"

_log = logging.getLogger("histozarr")

Record = TypeVar("Record")


@dataclass(frozen=True, kw_only=True)
class Facts:
    """What a job found, for later jobs and for the index.

    Attributes:
        step: the name that later jobs put before its reasons, but for those that it `inherited`.
        accepted: the reasons that the user has overruled, here or upstream.
        remarks: what was assumed or found, to be said once; `notes` are for the report alone.
        position: of a section, how far along its series it was found, in mm.
        likeness: of a fit, what a ruling from the viewer is tied to.
        error_share: of a fit, its error as a share of the tolerance.
        intact, intact_image, order: of a slab's photos.
        stain_verdicts: of each stain's and map's own way into the MRI, apart from the others'.
    """

    step: str | None = None
    inherited: Sequence[str] = ()
    accepted: Sequence[str] = ()
    remarks: Sequence[str] = ()
    notes: Sequence[str] = ()
    mirrored: bool | None = None
    site: int | None = None
    position: float | None = None
    intact: int = 0
    intact_image: str | None = None
    order: Sequence[str] = ()
    likeness: str | None = None
    error_share: float | None = None
    guide: str | None = None
    reference: str | None = None
    stains: Sequence[str] = ()
    maps: Sequence[str] = ()
    stain_verdicts: Mapping[str, Verdict] = field(default_factory=dict)


def filled(record: Any) -> dict[str, Any]:
    """The fields of a dataclass that hold something."""
    return {k: v for k, v in vars(record).items() if v is not None and v not in ((), [], {})}


def picked(kind: type[Record], plain: Mapping[str, Any]) -> Record:
    """A dataclass, from those of the keys that are its fields."""
    names = (each.name for each in dataclasses.fields(kind))  # type: ignore[arg-type]
    return kind(**{name: plain[name] for name in names if name in plain})


@dataclass(frozen=True)
class Outcome:
    """How a job ended. Without a `digest`, it made nothing and `reasons` says why."""

    digest: str | None = None
    verdict: Verdict | None = None
    reasons: list[str] = field(default_factory=list)
    parts: dict[str, str] = field(default_factory=dict)
    facts: Facts = field(default_factory=Facts)
    ran: bool = False

    @property
    def judgement(self) -> Judgement:
        """What it means for the results that rest on it."""
        if self.digest is None:
            return failing(self.reasons)
        return Judgement(self.verdict or "good", tuple(self.reasons))


@dataclass(frozen=True)
class Context:
    """What a job's work is given."""

    job: Job
    out: str
    upstream: Mapping[str, Outcome]

    def location(self, result: Ref) -> str:
        """Where a store lies."""
        return f"{self.out}/{result.key}"

    @property
    def destination(self) -> str:
        """Where this job's store goes."""
        return f"{self.out}/{self.job.about.key}"

    def succeeded(self, result: Ref) -> bool:
        """Whether an upstream job made its store."""
        return self.upstream[result.key].digest is not None

    def is_sound(self, result: Ref) -> bool:
        """Whether it did, and its verdict is not `failed`."""
        return self.upstream[result.key].judgement.verdict != "failed"

    def facts(self, result: Ref) -> Facts:
        """What an upstream job found."""
        return self.upstream[result.key].facts

    def notes(self, result: Ref) -> Any:
        """What an upstream job left for this one."""
        return read_notes(self.location(result), result.part)

    def inherited(self, keys: Sequence[str]) -> Judgement:
        """The worst verdict of these upstream jobs, and their reasons, each after its step."""
        total = Judgement()
        for outcome in (self.upstream[key] for key in keys):
            facts = outcome.facts
            reasons = tuple(
                reason if reason in facts.inherited or not facts.step else f"{facts.step}: {reason}"
                for reason in outcome.reasons
            )
            total += replace(outcome.judgement, reasons=reasons)
        return total

    def record(
        self,
        judgement: Judgement | None = None,
        facts: Facts | None = None,
        parts: Mapping[str, str] | None = None,
    ) -> dict[str, Any]:
        """What the store keeps of how it was made. `parts` holds a digest for each."""
        verdict = judgement.verdict if judgement else None
        made = {"inputs": self.job.inputs, "upstream": self._digests(verdict)}
        return {
            "provenance": {
                **made,
                "digest": digest_of(made),
                "verdict": verdict,
                "reasons": list(judgement.reasons) if judgement else [],
                "facts": filled(facts) if facts else {},
                "parts": dict(parts or {}),
            }
        }

    def stored(self) -> Outcome | None:
        """The outcome of an earlier run, if that still holds."""
        made = read_attributes(self.destination).get("histozarr", {}).get("provenance")
        if not made or made["digest"] != digest_of(
            {"inputs": self.job.inputs, "upstream": self._digests(made["verdict"])}
        ):
            return None
        parts, facts = made.get("parts", {}), picked(Facts, made.get("facts", {}))
        outcome = Outcome(made["digest"], made["verdict"], made["reasons"], parts, facts)
        ruling = self.job.rulings.get(facts.likeness or made["digest"])
        if ruling == "rejected":
            rejection = failing(["It was rejected in the viewer."])
            return replace(
                outcome,
                digest=made["digest"] + REJECTED,
                verdict=rejection.verdict,
                reasons=list(rejection.reasons),
            )
        if (ruling or self.job.accepted) and outcome.judgement.can_be_accepted:
            facts = replace(facts, accepted=made["reasons"])
            return Outcome(made["digest"] + ACCEPTED, Judgement().verdict, [], parts, facts)
        return outcome

    def blocked(self) -> Outcome | None:
        """The failure of a job that this one needs."""
        needed = (self.upstream[key] for key in self.job.keys("needs"))
        reasons = [reason for each in needed if each.digest is None for reason in each.reasons]
        return Outcome(reasons=list(dict.fromkeys(reasons))) if reasons else None

    def _digests(self, verdict: Verdict | None) -> dict[str, str | None]:
        digests = {}
        for key, (need, part) in self.job.upstream.items():
            if need != "consults" or verdict != "good":
                outcome = self.upstream.get(key, Outcome())
                digests[key] = outcome.parts.get(part, outcome.digest)
        return digests


@dataclass(frozen=True)
class Preview(Context):
    """In which a job's fit is handed back in `fits`, and nothing is written."""

    fits: list[Fit] = field(default_factory=list)


def likeness_of(fit: Fit) -> str:
    """The same for two fits that put tissue in the same place, to a hundredth of a millimetre."""
    grid = fit._source_grid
    landed = fit.transform(grid.rescaled(np.array(grid.shape[::-1]) / 3).points())
    return digest_of((landed.round(2) + 0.0).tolist())


def attempt(context: Context, task: Work, earlier: Sequence[Outcome | None]) -> Outcome | None:
    """Do a task unless its job is blocked or done. Returns the outcome, if there is one yet.

    A failure is an outcome, not an exception, so that the rest of the graph goes on. `earlier`
    holds what the job's stage before this one returned.
    """
    try:
        if outcome := context.blocked():
            return outcome
        if outcome := context.stored():
            confirm(context.destination)
            return outcome
        if outcome := next((each for each in earlier if each and each.digest is None), None):
            return outcome
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore", InputWarning
            )  # `check` shows these, where they are seen
            task(context)
        made = context.stored()
        return made and replace(made, ran=True)
    except Exception as error:
        return Outcome(reasons=[_explain(error, context)], ran=True)


def _explain(error: Exception, context: Context) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"The disk is full: {context.destination} is not written. Make room and run again."
    _log.exception("%s failed", context.job.about.key)
    return f"{context.job.about.label} failed: {type(error).__name__}: {error}"
