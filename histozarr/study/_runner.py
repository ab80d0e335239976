"""Run a study's jobs as one dask graph."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import locket
from dask.task_spec import List, Task, TaskRef
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from histozarr._errors import InputError
from histozarr._threads import single_threaded
from histozarr.formats._stores import STAGING_SUFFIX, Location, absolute, filesystem, is_url, remove
from histozarr.study._catalog import write_catalog
from histozarr.study._cluster import connected, prepare_worker
from histozarr.study._jobs import Context, Job, Outcome, attempt
from histozarr.study._layout import CATALOG, CATALOG_TABLE, REPORT, RESULTS
from histozarr.study._plan import plan
from histozarr.study._report import write_report
from histozarr.study._sources import Convert
from histozarr.study._stacks import mark_outdated
from histozarr.study._status import Results, finished_outcomes, read_index, result_of, write_index
from histozarr.study._study_file import read_study

if TYPE_CHECKING:
    from distributed import Client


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
    """
    if workers is not None and (client is not None or workers < 1):
        raise InputError("Give `workers`, as 1 or more, or a scheduler, but not both.")
    parsed, out = read_study(study), absolute(out)
    jobs = plan(parsed)
    with _claimed(out, parsed.path, jobs):
        outcomes = finished_outcomes(jobs, out)
        if len(outcomes) < len(jobs):
            with connected(client, workers) as cluster:
                outcomes |= _compute(cluster, jobs, outcomes, out, progress)
        _clear_staging(out, jobs)
        for key, job in jobs.items():
            if job.about["kind"] == "stack" and outcomes[key].digest is None:
                mark_outdated(f"{out}/{key}", outcomes[key].reasons)
        write_index(out, parsed.path, jobs, outcomes)
        write_catalog(out)
        write_report(out)
    return Results([result_of(job, outcomes[key]) for key, job in jobs.items()])


@contextlib.contextmanager
def _claimed(out: str, study: str, jobs: Mapping[str, Job]) -> Iterator[None]:
    """Hold the output folder. The lock is the operating system's, so a killed run leaves none."""
    fs, path = filesystem(out)
    try:
        read_index(out)
    except InputError:
        for name in (RESULTS, CATALOG, CATALOG_TABLE, REPORT):
            if fs.exists(f"{path}/{name}"):
                raise InputError(
                    f"{out}: holds a {name} that this histozarr did not write. Use another folder."
                ) from None
    with contextlib.ExitStack() as stack:
        if not is_url(out):
            try:
                Path(out).mkdir(parents=True, exist_ok=True)
                stack.enter_context(locket.lock_file(f"{out}/.lock", timeout=0))
            except locket.LockError:
                raise InputError(
                    f"{out}: another run is writing here. Wait for it, or use another folder."
                ) from None
            except OSError as error:
                raise InputError(
                    f"{out}: cannot be written to ({error.strerror}). Use another folder."
                ) from error
        _clear_staging(out, jobs)
        if not fs.exists(f"{path}/{RESULTS}"):
            write_index(out, study, jobs, {})
        yield


def _clear_staging(out: str, jobs: Mapping[str, Job]) -> None:
    """Remove what killed or failed jobs left half written."""
    fs, path = filesystem(out)
    for folder in {key.rpartition("/")[0] for key in jobs} | {"report", "report/pictures", ""}:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            for entry in fs.ls(f"{path}/{folder}".rstrip("/"), detail=False):
                name = entry.rstrip("/").rpartition("/")[2]
                if name.startswith(".") and name.endswith(STAGING_SUFFIX):
                    remove(f"{out}/{folder}/{name}" if folder else f"{out}/{name}")


def build_graph(
    jobs: Mapping[str, Job], done: Mapping[str, Outcome], out: str
) -> tuple[dict[Any, Any], dict[Any, str]]:
    """The tasks of the jobs that are not `done`, and the job that each final task stands for."""
    token = uuid.uuid4().hex
    graph: dict[Any, Any] = {}
    names = {
        key: (f"{job.about['kind']}-{token}", number)
        for number, (key, job) in enumerate(jobs.items())
        if key not in done
    }

    def add(name: Any, job: Job, action: Callable[[Context], None], earlier: list[Any]) -> Any:
        upstream = List(
            *(TaskRef(names[key]) if key in names else done[key] for key in job.upstream)
        )
        stage = partial(_stage, job, action, out, os.getpid())
        graph[name] = Task(name, stage, upstream, List(*map(TaskRef, earlier)))
        return name

    for key, name in names.items():
        job, work = jobs[key], jobs[key].work
        if isinstance(work, Convert) and (count := work.tasks) > 1:
            begun = add((*name, 0), job, partial(work.begin, token), [])
            shares = [
                add((*name, n + 1), job, partial(work.write, token, n, count), [begun])
                for n in range(count)
            ]
            add(name, job, partial(work.finish, token), shares)
        else:
            add(name, job, work, [])
    return graph, {name: key for key, name in names.items()}


def _stage(
    job: Job,
    action: Callable[[Context], None],
    out: str,
    client_process: int,
    upstream: list[Outcome],
    earlier: list[Outcome | None],
) -> Outcome | None:
    prepare_worker(client_process)
    context = Context(job, out, dict(zip(job.upstream, upstream, strict=True)))
    with single_threaded():
        return next(filter(None, earlier), None) or attempt(context, action)


def _compute(
    client: Client, jobs: Mapping[str, Job], done: Mapping[str, Outcome], out: str, show: bool
) -> dict[str, Outcome]:
    from distributed import as_completed

    graph, keys = build_graph(jobs, done, out)
    futures, outcomes = client.get(graph, list(keys), sync=False), {}
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    try:
        with Progress(*columns, console=Console(stderr=True), disable=not show) as bar:
            task = bar.add_task("Running", total=len(jobs), completed=len(done))
            for future, outcome in as_completed(
                futures, loop=client.loop, with_results=True, raise_errors=False
            ):
                if not isinstance(
                    outcome, Outcome
                ):  # the cluster's own failure, such as workers that keep dying
                    cause = outcome[1] if isinstance(outcome, tuple) else outcome
                    outcome = Outcome(
                        reasons=[
                            f"The cluster could not finish this ({cause!r}). "
                            "Run again, perhaps with more memory."
                        ],
                        ran=True,
                    )
                outcomes[keys[future.key]] = outcome
                bar.advance(task)
    finally:
        client.cancel(futures)
    return outcomes
