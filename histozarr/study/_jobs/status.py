"""What a study's output folder holds, and how that stands against its inputs."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from histozarr._errors import InputError
from histozarr.formats._stores import (
    Location,
    absolute,
    join,
    read_attributes,
)
from histozarr.registration._verdicts import Verdict
from histozarr.study._jobs.context import ACCEPTED, Context, Outcome
from histozarr.study._jobs.index import read_index
from histozarr.study._jobs.job import Job, digest_of
from histozarr.study._spec.study_file import read_study
from histozarr.study._steps.plan import plan

State = Literal["done", "flagged", "failed", "stale", "pending"]

_CHANGED = (
    "It was accepted, and has changed since. Look at it again; to confirm it, run once without "
    "`accept`, and then put that back."
)


@dataclass(frozen=True, kw_only=True)
class Result:
    """One job of a study.

    Attributes:
        key: its store's path within the output folder.
        label: its subject, sample and step.
        state: `done`; `flagged` for a `check` verdict, or an accepted fit that has changed;
            `failed` for a `failed` verdict or an error;
            `stale` if its inputs have changed; `pending` if it has not run.
        verdict: a fit's or a stack's.
        reasons: why it is flagged or failed.
        notes: what was assumed or found, such as a series' spacing.
        ran: whether this run did the work, and did not find it done.
    """

    key: str
    label: str
    state: State
    verdict: Verdict | None = None
    reasons: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    ran: bool = False
    _owner: str = field(default="", repr=False)
    _step: str = field(default="", repr=False)


class Results(Sequence[Result]):
    """Every job of a study, in the order of its file."""

    def __init__(self, results: Sequence[Result]) -> None:
        self._results = list(results)

    def __getitem__(self, index: Any) -> Any:
        return self._results[index]

    def __len__(self) -> int:
        return len(self._results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self._results)

    @property
    def ok(self) -> bool:
        """Whether nothing failed."""
        return all(result.state != "failed" for result in self)

    def __repr__(self) -> str:
        counts = Counter(result.state for result in self)
        return f"<Results: {', '.join(f'{count} {state}' for state, count in counts.items())}>"


def result_of(job: Job, outcome: Outcome, accepted: str | None) -> Result:
    """A finished job, as users see it. `accepted` is the digest that its `accept` was given to."""
    states: dict[Verdict, State] = {"good": "done", "check": "flagged", "failed": "failed"}
    state, reasons = states[outcome.judgement.verdict], outcome.reasons
    overruled = outcome.digest and outcome.digest.endswith(ACCEPTED)
    if overruled and accepted and outcome.digest != accepted + ACCEPTED:
        state, reasons = "flagged", [_CHANGED]
    return replace(
        _unfinished(job, state),
        verdict=outcome.verdict,
        reasons=reasons,
        notes=list(outcome.facts.remarks),
        ran=outcome.ran,
    )


def _unfinished(job: Job, state: State) -> Result:
    about = job.about
    return Result(
        key=about.key,
        label=about.label,
        state=state,
        _owner=f"{about.subject} {about.owner or about.step}",
        _step=about.step,
    )


def finished_outcomes(jobs: Mapping[str, Job], out: str) -> dict[str, Outcome]:
    """The outcomes of the jobs whose stores still hold, as do those of all before them."""
    outcomes: dict[str, Outcome] = {}
    for key, job in jobs.items():
        settled = all(earlier in outcomes for earlier in job.keys("needs", "wants"))
        if settled and (outcome := Context(job, out, outcomes).stored()):
            outcomes[key] = outcome
    return outcomes


def status(out: Location, study: Location | None = None) -> Results:
    """What is done, flagged, failed, stale and pending, without doing any work.

    Args:
        out: the output folder.
        study: the study file, if it is no longer where the last run found it.

    Returns:
        A result for each job.

    Raises:
        InputError: if the folder holds no results, or the study file is not found.
    """
    out = absolute(out)
    index = read_index(out)
    if study is None:
        places = [path if os.path.isabs(path) else join(out, path) for path in index.study]
        study = next((path for path in places if os.path.isfile(path)), None)
        if study is None:
            raise InputError(
                f"{places[-1]}: the study file is no longer there. Give it as `study` (--study)."
            )
    outcomes: dict[str, Outcome] = {}
    results = []
    for key, job in plan(read_study(study)).items():
        last, context = index.entries.get(key), Context(job, out, outcomes)
        settled = all(earlier in outcomes for earlier in job.keys("needs", "wants"))
        outcome = (context.blocked() or context.stored()) if settled else None
        if (
            settled
            and not outcome
            and last
            and not last.made
            and last.inputs == digest_of(job.inputs)
        ):
            outcome = Outcome(reasons=last.reasons)
        if outcome:
            outcomes[key] = outcome
            results.append(result_of(job, outcome, index.accepted.get(key)))
        elif not read_attributes(context.destination):
            results.append(_unfinished(job, "pending"))
        else:
            was_accepted = job.accepted and last and last.facts.accepted
            reasons = (
                ["It was accepted, and its inputs have changed since."] if was_accepted else []
            )
            results.append(replace(_unfinished(job, "stale"), reasons=reasons))
    return Results(results)
