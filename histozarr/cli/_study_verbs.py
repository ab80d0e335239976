"""Verbs for whole studies. The library is imported on use, so that `--help` is quick."""

from __future__ import annotations

import sys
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


def init(
    source: Annotated[str, Argument(help="A CSV or Excel table, a folder, or a BIDS data set.")],
    out: Annotated[str, Option(help="The study file to write.")] = "study.yaml",
    pattern: Annotated[
        list[str] | None,
        Option(help='Of a folder\'s files, such as "{subject}/{sample}_{stain}.svs"; repeat it.'),
    ] = None,
) -> None:
    """Write a study file from a list of your files."""
    draft = hz.init(source, out, pattern=pattern)
    print("\n".join([*draft.notes, f"{draft.summary}: {out}", f"Next: histozarr check {out}"]))


def check(study: StudyFile) -> None:
    """List every problem of a study, before any work."""
    from histozarr.study._spec.disk import disk_use
    from histozarr.study._spec.study_file import read_study

    problems = hz.check(study)
    print("\n".join(problems) or f"{study}: no problems found.")
    if not problems:
        print(disk_use(read_study(study)), file=sys.stderr)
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
    """Write the HTML report and the catalogue again, and print where the report is."""
    from histozarr.formats._stores import absolute
    from histozarr.study._results.catalog import write_catalog
    from histozarr.study._results.report import write_report

    write_catalog(absolute(out))
    print(write_report(out))


def view(
    out: Folder,
    port: Annotated[int, Option(help="On 127.0.0.1; 0 picks a free one.")] = 0,
    browser: Annotated[bool, Option(help="Whether to open it in a browser.")] = True,
) -> None:
    """Look at the fits, and fix them with the mouse."""
    import contextlib
    import os
    import sys
    import webbrowser

    viewer = hz.view(out, port=port)
    print(viewer.url, flush=True)
    print("Fixes are saved as you go. Press Ctrl-C to stop.", file=sys.stderr)
    has_screen = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
    if browser and has_screen:
        webbrowser.open(viewer.url)
    with contextlib.suppress(KeyboardInterrupt):
        viewer.wait()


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
    quantity: Annotated[
        str,
        Option(help="stained_fraction, optical_density, intensity, cell_density or orientation."),
    ] = "stained_fraction",
    by: Annotated[str, Option(help="voxel, sample, annotations, or a map's name.")] = "voxel",
    grid: Annotated[str | None, Option(help="The map whose voxels are meant.")] = None,
    bins: Annotated[str | None, Option(help="Of the map --by: how many, or 0,0.5,1.")] = None,
    maps: Annotated[
        list[str] | None, Option("--map", "--maps", help="A map to give; repeat it for several.")
    ] = None,
    max_error: Annotated[
        str | None, Option(help="Leave out what may be further off.", metavar="LENGTH")
    ] = None,
    dye: Annotated[str, Option(help="DAB, haematoxylin or eosin.")] = "DAB",
    threshold: Annotated[
        str, Option(help="The optical density above which a pixel is stained, or auto.")
    ] = "0.15",
    channel: Annotated[str | None, Option(help="Of a fluorescence slide.")] = None,
    nifti: Annotated[Path | None, Option(help="A folder for the same, as volumes.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Tabulate what the slides show, beside the MRI maps."""
    from histozarr._yaml import Plain
    from histozarr.formats._files import replacing
    from histozarr.formats._tables import as_text_cell

    if out.suffix.lower() in (".gz", ".nii", ".xlsx"):
        raise hz.InputError(f"{out}: the table is a .csv or .tsv. For volumes, add --nifti FOLDER.")
    edges: Any = bins and numbers("--bins", bins, "0,0.5,1")
    choices: dict[str, Any] = {
        "bins": int(edges[0]) if edges and len(edges) == 1 else edges,
        "threshold": Plain(threshold if threshold[:1] != "." else f"0{threshold}").guess(),
        "dyes": ["haematoxylin", "DAB" if dye.lower().endswith("toxylin") else dye],
    }
    table = hz.measure(
        _found(folder, conditions or [], stain),
        stain,
        quantity=quantity,
        by=by,
        grid=grid,
        maps=maps,
        max_error=max_error,
        dye=dye,
        channel=channel,
        nifti=nifti,
        **choices,
        **where(workers, scheduler),
    )
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = [as_text_cell(cell) for cell in table[column]]
    with replacing(out) as file:
        table.to_csv(file, index=False, sep="\t" if out.suffix.lower() == ".tsv" else ",")
    print(f"{len(table)} rows: {out}")


def numbers(option: str, text: str, example: str) -> list[float]:
    """An option's list of them."""
    try:
        return [float(number) for number in text.replace(",", " ").split()]
    except ValueError:
        raise hz.InputError(f"{option}: {text!r} is not numbers such as {example}.") from None


def _found(out: str, conditions: list[str], stains: list[str] | None = None) -> hz.Catalog:
    catalog = hz.open_catalog(out)
    catalog._stains = stains
    for condition in sorted(conditions, key=lambda text: text.startswith("verdict=")):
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
