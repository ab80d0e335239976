"""Verbs for whole studies. The library is imported on use, so that `--help` is quick."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import histozarr as hz

Folder = Annotated[str, Argument(help="The study's output folder.")]
StudyFile = Annotated[str, Argument(help="The study file.")]
Workers = Annotated[int | None, Option(help="Processes to start; by default, one a core.", min=1)]
Scheduler = Annotated[str | None, Option(help="The address of your own dask scheduler.")]
Conditions = Annotated[
    list[str] | None,
    Argument(help="Such as stain=PLP, verdict=good,check or age=60..70.", metavar="[KEY=VALUE]..."),
]


def where(workers: int | None, scheduler: str | None) -> dict[str, Any]:
    """The library's `workers` and `client`. Without either, large work gets a process a core."""
    from dask.system import CPU_COUNT

    return {"client": scheduler, "workers": workers or (None if scheduler else CPU_COUNT)}


def check(study: StudyFile) -> None:
    """List every problem of a study, before any work."""
    problems = hz.check(study)
    print("\n".join(problems) or f"{study}: no problems found.")
    raise Exit(2 if problems else 0)


def run(
    study: StudyFile,
    out: Annotated[str, Option(help="The output folder, or an fsspec URL.")],
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Convert, register and stack whatever is not done already."""
    results = hz.run(study, out, client=scheduler, workers=workers)
    ran = sum(result.ran for result in results)
    conclude(results, f"{ran} ran, {len(results) - ran} skipped. Report: {out}/report/index.html")


def status(
    out: Folder,
    study: Annotated[str | None, Option(help="The study file, if it has moved.")] = None,
    everything: Annotated[
        bool, Option("--all", help="List every job, with all its reasons.")
    ] = False,
) -> None:
    """Show what is done, stale, flagged and failed."""
    conclude(hz.status(out, study), everything=everything)


def report(out: Folder) -> None:
    """Write the HTML report again, and print where it is."""
    from histozarr.study._results.report import write_report

    print(write_report(out))


def search(
    out: Folder,
    conditions: Conditions = None,
    subject: Annotated[str | None, Option(help="The same as subject=.")] = None,
    stain: Annotated[str | None, Option(help="The same as stain=.")] = None,
    verdict: Annotated[str | None, Option(help="The same as verdict=.")] = None,
    paths: Annotated[bool, Option("--paths", help="Print only the stacks' paths.")] = False,
) -> None:
    """List the stacks that meet every condition."""
    named = [
        f"{key}={value}"
        for key, value in (("subject", subject), ("stain", stain), ("verdict", verdict))
        if value
    ]
    found = _found(out, [*(conditions or []), *named])
    for name, entry in found._entries.items():
        print(
            found.location(name)
            if paths
            else "\t".join(
                [name, entry["verdict"], ",".join(entry["stains"]), ",".join(entry["maps"])]
            )
        )


def measure(
    folder: Folder,
    stain: Annotated[list[str], Option(help="A stain to measure; repeat it for several.")],
    out: Annotated[Path, Option(help="The CSV table to write.")],
    conditions: Conditions = None,
    by: Annotated[str, Option(help="voxel, sample, or the name of a label map.")] = "voxel",
    dye: Annotated[str, Option(help="DAB, haematoxylin or eosin.")] = "DAB",
    threshold: Annotated[
        float, Option(help="The optical density above which a pixel is stained.")
    ] = 0.15,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Tabulate stained-area fractions beside the MRI maps."""
    from histozarr.formats._files import replacing

    table = hz.measure(
        _found(folder, conditions or []),
        stain,
        by=by,
        dye=dye,
        threshold=threshold,
        dyes=["haematoxylin", "DAB" if dye == "haematoxylin" else dye],
        **where(workers, scheduler),
    )
    for column in table.select_dtypes(
        exclude=["number", "bool"]
    ):  # a spreadsheet would run such text as a formula
        table[column] = [
            f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@")) else cell
            for cell in table[column]
        ]
    with replacing(out) as file:
        table.to_csv(file, index=False)
    print(f"{len(table)} rows: {out}")


def _found(out: str, conditions: list[str]) -> hz.Catalog:
    catalog = hz.open_catalog(out)
    for condition in conditions:
        key, equals, values = condition.partition("=")
        if not equals:
            raise hz.InputError(
                f"{condition!r} is not a condition. Write it as KEY=VALUE, such as stain=PLP."
            )
        wanted: dict[str, Any] = {key: [values, *values.split(",")]}
        catalog = catalog.search(**wanted)
    return catalog


def conclude(results: hz.study.Results, footer: str = "", everything: bool = False) -> None:
    """Print what is not done, and exit with the run's status."""
    from histozarr.study._jobs.summary import summarise

    for result in results if everything else ():
        print(f"{result.state:<8} {result.label}")
        for reason in result.reasons:
            print(f"         {reason}")
    notes = dict.fromkeys(f"note     {note}" for result in results for note in result.notes)
    for line in notes if everything else summarise(results):
        print(line)
    counts = Counter(result.state for result in results)
    tally = ", ".join(f"{count} {state}" for state, count in counts.items())
    print(f"{len(results)} jobs: {tally}. {footer}".strip())
    raise Exit(0 if results.ok else 1)
