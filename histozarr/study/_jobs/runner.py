"""Run a study's jobs as one dask graph."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from histozarr._cluster import check_choice, connected
from histozarr._errors import InputError
from histozarr.formats._stores import STAGING_SUFFIX, Location, absolute, filesystem, is_url, remove
from histozarr.study._jobs.context import Outcome
from histozarr.study._jobs.graph import compute
from histozarr.study._jobs.index import read_index, write_index
from histozarr.study._jobs.job import Job
from histozarr.study._jobs.layout import CATALOG, CATALOG_TABLE, REPORT, RESULTS
from histozarr.study._jobs.locking import locked
from histozarr.study._jobs.outdating import confirm, mark_outdated
from histozarr.study._jobs.status import Results, finished_outcomes, result_of
from histozarr.study._results.catalog import write_catalog
from histozarr.study._results.report import write_report
from histozarr.study._spec.doubts import warn_of_doubts
from histozarr.study._spec.study_file import read_study
from histozarr.study._steps.plan import plan

if TYPE_CHECKING:
    from distributed import Client

_PUBLISHING_SECONDS = 1.0  # between two writings of the catalogue, at least
_VERDICTS_IN = "Every fit has its verdict. While the slides are converted, see "


def run(
    study: Location,
    out: Location,
    *,
    client: Client | str | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> Results:
    """Convert, register and stack everything in a study file that is not done already.

    A job that fails does not stop the others: look at the results' `ok`, or at the report.

    Args:
        study: the study file.
        out: the output folder, or an fsspec URL.
        client: a `distributed.Client`, or a scheduler's address. Without one, a cluster of
            processes is started on this machine for the length of the run.
        workers: how many processes that has; by default, one a core.
        progress: whether to show a progress bar.

    Returns:
        A result for each job.

    Raises:
        InputError: if the study file has problems, or another run is writing to `out`.
    """
    check_choice(client, workers)
    parsed, out = read_study(study), absolute(out)
    jobs = plan(parsed)
    warn_of_doubts(parsed, by_values=False)
    accepted = _earlier_acceptances(out)
    with contextlib.nullcontext() if is_url(out) else locked(out):
        _clear_staging(out, jobs)
        outcomes = finished_outcomes(jobs, out)
        for key in jobs:
            (confirm if key in outcomes else mark_outdated)(f"{out}/{key}")

        def publish() -> None:
            accepted.update(write_index(out, parsed.path, jobs, outcomes, accepted))
            write_catalog(out)

        try:
            if len(outcomes) < len(jobs):
                publish()
                with connected(client, workers) as cluster:
                    _follow(cluster, jobs, outcomes, out, publish, progress)
        finally:
            publish()
        _clear_staging(out, jobs)
        write_report(out)
    return Results([result_of(job, outcomes[key], accepted.get(key)) for key, job in jobs.items()])


def _follow(
    client: Client,
    jobs: Mapping[str, Job],
    outcomes: dict[str, Outcome],
    out: str,
    publish: Callable[[], None],
    show: bool,
) -> None:
    """Add the outcomes of the other jobs as they end, and keep the catalogue abreast of them."""
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    news, ended, guard = threading.Event(), threading.Event(), threading.Lock()

    def keep_publishing() -> None:
        pause = _PUBLISHING_SECONDS
        while not ended.wait(pause):
            if news.is_set():
                news.clear()
                start = time.monotonic()
                with guard, contextlib.suppress(OSError):  # the last one reports a full disk
                    publish()
                pause = max(_PUBLISHING_SECONDS, 30 * (time.monotonic() - start))

    publisher = threading.Thread(target=keep_publishing)
    publisher.start()
    try:
        with (
            Progress(*columns, console=Console(stderr=True), disable=not show) as bar,
            contextlib.closing(compute(client, jobs, dict(outcomes), out)) as ending,
        ):
            task = bar.add_task("Running", total=len(jobs), completed=len(outcomes))
            fits = {key for key, job in jobs.items() if job.role == "fit"} - outcomes.keys()
            for key, outcome in ending:
                with guard:
                    outcomes[key] = outcome
                if fits == {key} and any(jobs[k].can_wait for k in jobs.keys() - outcomes.keys()):
                    with guard, contextlib.suppress(OSError):
                        publish()
                        report = write_report(out)
                        if show:
                            bar.console.print(_VERDICTS_IN + report, markup=False, soft_wrap=True)
                fits.discard(key)
                if outcome.digest is None:
                    mark_outdated(f"{out}/{key}", outcome.reasons)
                if jobs[key].role in ("stack", "volume"):
                    news.set()
                bar.advance(task)
    finally:
        ended.set()
        publisher.join()


def _earlier_acceptances(out: str) -> dict[str, str]:
    """From the folder's index. Without one, it may hold no file that a run would overwrite."""
    fs, path = filesystem(out)
    with contextlib.suppress(InputError):
        return read_index(out).accepted
    for name in (RESULTS, CATALOG, CATALOG_TABLE, REPORT):
        if fs.exists(f"{path}/{name}"):
            raise InputError(
                f"{out}: holds a {name} that this histozarr did not write. Use another folder."
            )
    return {}


def _clear_staging(out: str, jobs: Mapping[str, Job]) -> None:
    """Remove what killed or failed jobs left half written."""
    fs, path = filesystem(out)
    for folder in {key.rpartition("/")[0] for key in jobs} | {"report", "report/pictures", ""}:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            for entry in fs.ls(f"{path}/{folder}".rstrip("/"), detail=False):
                name = entry.rstrip("/").rpartition("/")[2]
                if name.startswith(".") and name.endswith(STAGING_SUFFIX):
                    remove(f"{out}/{folder}/{name}" if folder else f"{out}/{name}")
