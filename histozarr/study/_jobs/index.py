"""The list of a run's results, which the catalogue, the spaces and the report are made from."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from histozarr._errors import InputError
from histozarr._version import __version__
from histozarr.formats._stores import FORMAT_VERSION, filesystem, is_url, write_file
from histozarr.registration._verdicts import Verdict
from histozarr.study._jobs.context import Facts, Outcome, filled, picked
from histozarr.study._jobs.job import About, Job, Role, digest_of
from histozarr.study._jobs.layout import RESULTS


@dataclass(frozen=True)
class Entry:
    """One finished job. `inputs` is their digest."""

    about: About
    facts: Facts
    role: Role
    made: bool
    verdict: Verdict | None
    reasons: list[str]
    inputs: str


@dataclass(frozen=True)
class Index:
    """What the last run left.

    Attributes:
        study: where the study file was, from the output folder and absolutely.
        accepted: for each job with `accept`, the digest of the result that it was first given to.
    """

    study: list[str]
    entries: dict[str, Entry]
    accepted: dict[str, str]


def write_index(
    out: str,
    study: str,
    jobs: Mapping[str, Job],
    outcomes: Mapping[str, Outcome],
    accepted: Mapping[str, str],
) -> dict[str, str]:
    """Write the index. `accepted` is the earlier one's; the new one's is returned."""
    results = {
        key: {
            **filled(outcome.facts),
            **filled(job.about),
            "kind": job.role,
            "made": outcome.digest is not None,
            "verdict": outcome.verdict,
            "reasons": outcome.reasons,
            "inputs": digest_of(job.inputs),
        }
        for key, job in jobs.items()
        if (outcome := outcomes.get(key))
    }
    seen = {key: o.digest.partition("+")[0] for key, o in outcomes.items() if o.digest}
    kept = {
        key: at for key, at in {**seen, **accepted}.items() if key in jobs and jobs[key].accepted
    }
    apart = is_url(out) or os.path.splitdrive(out)[0]
    paths = [study] if apart else [os.path.relpath(study, out), study]
    write_json(out, RESULTS, {"study": paths, "results": results, "accepted": kept})
    return kept


def read_index(out: str) -> Index:
    """The index in an output folder."""
    content = read_json(out, RESULTS)
    entries = {
        key: Entry(
            # Up to 0.2.0, only a block's volume gave its `ndim`.
            about=picked(About, {"key": key, "ndim": 3 if "source" in row else 2, **row}),
            facts=picked(Facts, row),
            role=row["kind"],
            made=row["made"],
            verdict=row["verdict"],
            reasons=row["reasons"],
            inputs=row["inputs"],
        )
        for key, row in content["results"].items()
    }
    return Index(content["study"], entries, content.get("accepted", {}))


def write_json(out: str, name: str, content: Mapping[str, Any]) -> None:
    """Write one of the output folder's own files, with its format version."""
    header = {"format_version": FORMAT_VERSION, "kind": "study", "version": __version__}
    write_file(f"{out}/{name}", json.dumps({"histozarr": header, **content}).encode())


def read_json(out: str, name: str) -> dict[str, Any]:
    """One of the output folder's own files."""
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
