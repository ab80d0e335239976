"""What a study's output folder holds, and how that stands against its inputs."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from histozarr._errors import InputError
from histozarr._version import __version__
from histozarr.formats._stores import (
    FORMAT_VERSION,
    Location,
    absolute,
    filesystem,
    is_url,
    join,
    read_attributes,
    write_file,
)
from histozarr.registration._evidence import Verdict
from histozarr.study._jobs import Context, Job, Outcome, digest_of
from histozarr.study._layout import RESULTS
from histozarr.study._plan import plan
from histozarr.study._study_file import read_study

State = Literal["done", "flagged", "failed", "stale", "pending"]


@dataclass(frozen=True, kw_only=True)
class Result:
    """One job of a study.

    Attributes:
        key: its store's path within the output folder.
        label: its subject, sample and step.
        state: `done`; `flagged` for a `check` verdict; `failed` for a `failed` verdict or an
            error; `stale` if its inputs have changed; `pending` if it has not run.
        verdict: a fit's or a stack's.
        reasons: why it is flagged or failed.
        ran: whether this run did the work, and did not find it done.
    """

    key: str
    label: str
    state: State
    verdict: Verdict | None = None
    reasons: list[str] = field(default_factory=list)
    ran: bool = False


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


def result_of(job: Job, outcome: Outcome) -> Result:
    """A finished job, as users see it."""
    states: dict[Verdict | None, State] = {"check": "flagged", "failed": "failed"}
    state = states.get(outcome.verdict, "done") if outcome.digest else "failed"
    return Result(
        key=job.key,
        label=job.about["label"],
        state=state,
        verdict=outcome.verdict,
        reasons=outcome.reasons,
        ran=outcome.ran,
    )


def finished_outcomes(jobs: Mapping[str, Job], out: str) -> dict[str, Outcome]:
    """The outcomes of the jobs whose stores still hold, as do those of all before them."""
    outcomes: dict[str, Outcome] = {}
    for key, job in jobs.items():
        settled = all(earlier in outcomes for earlier in (*job.needs, *job.wants))
        if settled and (outcome := Context(job, out, outcomes).stored()):
            outcomes[key] = outcome
    return outcomes


def write_index(
    out: str, study: str, jobs: Mapping[str, Job], outcomes: Mapping[str, Outcome]
) -> None:
    """Write the list of results that the catalogue, the spaces and the report are made from."""
    entries = {
        key: {
            **job.about,
            **outcomes[key].facts,
            "made": outcomes[key].digest is not None,
            "verdict": outcomes[key].verdict,
            "reasons": outcomes[key].reasons,
            "inputs": digest_of(job.inputs),
        }
        for key, job in jobs.items()
        if key in outcomes
    }
    paths = (
        [study]
        if is_url(out) or os.path.splitdrive(out)[0]
        else [os.path.relpath(study, out), study]
    )
    write_json(out, RESULTS, {"study": paths, "results": entries})


def write_json(out: str, name: str, content: Mapping[str, Any]) -> None:
    """Write one of the output folder's own files, with its format version."""
    header = {"format_version": FORMAT_VERSION, "kind": "study", "version": __version__}
    write_file(f"{out}/{name}", json.dumps({"histozarr": header, **content}).encode())


def read_index(out: str, name: str = RESULTS) -> dict[str, Any]:
    """A list that the last run left."""
    fs, path = filesystem(f"{out}/{name}")
    try:
        index = json.loads(fs.cat_file(path))
        version = index["histozarr"]["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{out}: holds no study's results. Name the folder that `run` wrote to."
        ) from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{out}: has format version {version}, and this histozarr reads up to "
            f"{FORMAT_VERSION}. Upgrade histozarr."
        )
    return dict(index)


def status(out: Location, study: Location | None = None) -> Results:
    """What is done, flagged, failed, stale and pending, without doing any work.

    Args:
        out: the output folder.
        study: the study file, if it is no longer where the last run found it.
    """
    out = absolute(out)
    index = read_index(out)
    if study is None:
        places = [path if os.path.isabs(path) else join(out, path) for path in index["study"]]
        study = next((path for path in places if os.path.isfile(path)), None)
        if study is None:
            raise InputError(
                f"{places[-1]}: the study file is no longer there. Give it as `study` (--study)."
            )
    jobs = plan(read_study(study))
    outcomes: dict[str, Outcome] = {}
    results = []
    for key, job in jobs.items():
        last, context = index["results"].get(key, {}), Context(job, out, outcomes)
        settled = all(earlier in outcomes for earlier in (*job.needs, *job.wants))
        outcome = settled and (context.blocked() or context.stored())
        if (
            settled
            and not outcome
            and last.get("inputs") == digest_of(job.inputs)
            and not last["made"]
        ):
            outcome = Outcome(reasons=last["reasons"])
        if outcome:
            outcomes[key] = outcome
            results.append(result_of(job, outcome))
        else:
            state: State = "stale" if read_attributes(context.destination) else "pending"
            results.append(Result(key=key, label=job.about["label"], state=state))
    return Results(results)
