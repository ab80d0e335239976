"""A job makes one store. It is skipped if that store was made from the same things."""

from __future__ import annotations

import errno
import hashlib
import json
import logging
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from histozarr._errors import InputError, InputWarning
from histozarr.formats._stores import read_attributes
from histozarr.registration._evidence import Verdict

ACCEPTED = "+accepted"  # ends a digest, so that what follows from that store is made again

_log = logging.getLogger("histozarr")


def digest_of(content: Any) -> str:
    """A short hash of plain data."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:20]


@dataclass(frozen=True)
class Job:
    """One store, and how to make it.

    Attributes:
        key: the store's path within the output folder.
        about: what it is, for people and for the index: subject, label, and so on.
        inputs: the files' fingerprints and the settings that decide its content.
        work: makes it.
        needs: jobs without which it cannot run.
        wants: jobs that it uses if they succeed.
        consults: jobs that it looks at only to explain a fit that is not good.
        part: which part of its upstream results it reads, where they have parts.
        accepted: whether the user has said that its result is good, whatever its verdict.
    """

    key: str
    about: dict[str, Any]
    inputs: dict[str, Any]
    work: Callable[[Context], None]
    needs: tuple[str, ...] = ()
    wants: tuple[str, ...] = ()
    consults: tuple[str, ...] = ()
    part: str = ""
    accepted: bool = False

    @property
    def upstream(self) -> tuple[str, ...]:
        """Every job that must end first."""
        return tuple(dict.fromkeys((*self.needs, *self.wants, *self.consults)))


@dataclass(frozen=True)
class Outcome:
    """How a job ended. Without a `digest`, it made nothing and `reasons` says why."""

    digest: str | None = None
    verdict: Verdict | None = None
    reasons: list[str] = field(default_factory=list)
    parts: dict[str, str] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    ran: bool = False


@dataclass(frozen=True)
class Context:
    """What a job's work is given."""

    job: Job
    out: str
    upstream: Mapping[str, Outcome]

    def location(self, key: str) -> str:
        """Where a store lies."""
        return f"{self.out}/{key}"

    @property
    def destination(self) -> str:
        """Where this job's store goes."""
        return self.location(self.job.key)

    def succeeded(self, key: str) -> bool:
        """Whether an upstream job made its store."""
        return self.upstream[key].digest is not None

    def record(
        self, verdict: Verdict | None = None, reasons: list[str] | None = None, **more: Any
    ) -> dict[str, Any]:
        """What the store keeps of how it was made. `more` may hold `parts` and `facts`."""
        made = {"inputs": self.job.inputs, "upstream": self._digests(verdict)}
        return {
            "provenance": {
                **made,
                "digest": digest_of(made),
                "verdict": verdict,
                "reasons": reasons or [],
                **more,
            }
        }

    def stored(self) -> Outcome | None:
        """The outcome of an earlier run, if that still holds."""
        made = read_attributes(self.destination).get("histozarr", {}).get("provenance")
        if (
            not made
            or digest_of({"inputs": self.job.inputs, "upstream": self._digests(made["verdict"])})
            != made["digest"]
        ):
            return None
        parts, facts = made.get("parts", {}), made.get("facts", {})
        if self.job.accepted and made["verdict"] in ("check", "failed"):
            facts = {**facts, "accepted": made["reasons"]}
            return Outcome(made["digest"] + ACCEPTED, "good", [], parts, facts)
        return Outcome(made["digest"], made["verdict"], made["reasons"], parts, facts)

    def blocked(self) -> Outcome | None:
        """The failure of a job that this one needs."""
        reasons = [
            reason
            for key in self.job.needs
            if not self.succeeded(key)
            for reason in self.upstream[key].reasons
        ]
        return Outcome(reasons=list(dict.fromkeys(reasons))) if reasons else None

    def _digests(self, verdict: Verdict | None) -> dict[str, str | None]:
        keys = (*self.job.needs, *self.job.wants) if verdict == "good" else self.job.upstream
        outcomes = {key: self.upstream.get(key, Outcome()) for key in keys}
        return {
            key: outcome.parts.get(self.job.part, outcome.digest)
            for key, outcome in outcomes.items()
        }


def attempt(context: Context, action: Callable[[Context], None]) -> Outcome | None:
    """Do `action` unless the job is blocked or done. Returns the outcome, if there is one yet.

    A failure is an outcome, not an exception, so that the rest of the graph goes on.
    """
    try:
        if outcome := context.blocked() or context.stored():
            return outcome
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore", InputWarning
            )  # `check` shows these, where they are seen
            action(context)
        made = context.stored()
        return made and Outcome(
            made.digest, made.verdict, made.reasons, made.parts, made.facts, ran=True
        )
    except Exception as error:
        return Outcome(reasons=[_explain(error, context)], ran=True)


def _explain(error: Exception, context: Context) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"The disk is full: {context.destination} is not written. Make room and run again."
    _log.exception("%s failed", context.job.key)
    return f"{context.job.about['label']} failed: {type(error).__name__}: {error}"
