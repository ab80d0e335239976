"""A study's jobs as one dask graph."""

from __future__ import annotations

import os
import uuid
from collections.abc import Generator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
from dask.task_spec import List, Task, TaskRef

from histozarr._cluster import prepare_worker
from histozarr._threads import single_threaded
from histozarr.study._jobs.context import Context, Outcome, attempt
from histozarr.study._jobs.job import Job, Work

if TYPE_CHECKING:
    from distributed import Client


def build_graph(
    jobs: Mapping[str, Job], done: Mapping[str, Outcome], out: str
) -> tuple[dict[Any, Any], dict[Any, str]]:
    """The tasks of the jobs that are not `done`, and the job that each final task stands for."""
    token = uuid.uuid4().hex
    graph: dict[Any, Any] = {}
    names = {
        key: (f"{job.role}-{token}", number)
        for number, (key, job) in enumerate(jobs.items())
        if key not in done
    }
    for key, name in names.items():
        job = jobs[key]
        earlier: list[Any] = []
        upstream = List(*(TaskRef(names[k]) if k in names else done[k] for k in job.upstream))
        stages = job.stages(token)
        for stage, tasks in enumerate(stages, start=1):
            before = List(*map(TaskRef, earlier))
            earlier = (
                [name] if stage == len(stages) else [(*name, stage, n) for n in range(len(tasks))]
            )
            for own, task in zip(earlier, tasks, strict=True):
                graph[own] = Task(own, partial(_do, job, task, out, os.getpid()), upstream, before)
    return graph, {name: key for key, name in names.items()}


def _do(
    job: Job,
    task: Work,
    out: str,
    client_process: int,
    upstream: list[Outcome],
    earlier: list[Outcome | None],
) -> Outcome | None:
    prepare_worker(client_process)
    context = Context(job, out, dict(zip(job.upstream, upstream, strict=True)))
    with single_threaded():
        return attempt(context, task, earlier)


def _priority(waiting: frozenset[Any], task: Any) -> int:
    return -1 if task[:2] in waiting else 0


def compute(
    client: Client, jobs: Mapping[str, Job], done: Mapping[str, Outcome], out: str
) -> Generator[tuple[str, Outcome], None, None]:
    """The key and the outcome of each job that is not `done`, as it ends."""
    from distributed import as_completed

    graph, keys = build_graph(jobs, done, out)
    waiting = frozenset(name for name, key in keys.items() if jobs[key].can_wait)
    with dask.annotate(priority=partial(_priority, waiting)):
        futures = client.get(graph, list(keys), sync=False)
    try:
        ending = as_completed(futures, loop=client.loop, with_results=True, raise_errors=False)
        for future, outcome in ending:
            if not isinstance(outcome, Outcome):  # as when workers keep dying
                cause = outcome[1] if isinstance(outcome, tuple) else outcome
                reason = (
                    f"The cluster could not finish this ({cause!r}). "
                    "Run again, perhaps with more memory."
                )
                outcome = Outcome(reasons=[reason], ran=True)
            yield keys[future.key], outcome
    finally:
        client.cancel([future for future in futures if not future.done()])
