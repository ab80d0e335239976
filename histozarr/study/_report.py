"""Gather a study's results for the report."""

from collections import defaultdict
from typing import Any

from histozarr.formats._arrays import read_pictures
from histozarr.formats._stores import (
    Location,
    absolute,
    filesystem,
    read_attributes,
    remove,
    write_file,
)
from histozarr.report._page import Entry, Panel, render_page
from histozarr.study._layout import REPORT
from histozarr.study._status import read_index


def write_report(out: Location) -> str:
    """Write the report of the last run, and return where it is."""
    out = absolute(out)
    fs, folder = filesystem(f"{out}/report/pictures")
    present = (
        {name.rpartition("/")[2] for name in fs.ls(folder, detail=False)}
        if fs.exists(folder)
        else set()
    )
    used: set[str] = set()
    groups: dict[tuple[str, str, str], list[tuple[dict[str, Any], Panel | None]]] = defaultdict(
        list
    )
    for key, result in read_index(out)["results"].items():
        kind = next(
            (kind for kind in ("sample", "slab", "block", "volume") if kind in result), "mri"
        )
        panel = (
            _panel(out, key, result, present, used)
            if result["made"] and result["kind"] in ("fit", "sites", "volume")
            else None
        )
        groups[result["subject"], kind, result.get(kind, "")].append((result, panel))
    for name in present - used:
        remove(f"{out}/report/pictures/{name}")
    slabs_in_use = {
        (r["subject"], r["in_slab"])
        for results in groups.values()
        for r, _ in results
        if r["kind"] == "stack"
    }
    entries = []
    for (subject, kind, name), results in groups.items():
        stack = next((result for result, _ in results if result["kind"] == "stack"), {})
        troubled = any(result["reasons"] for result, _ in results)
        if (
            kind == "sample"
            or troubled
            or ((subject, name) not in slabs_in_use and any(p for _, p in results))
        ):
            shared = groups.get((subject, "slab", stack.get("in_slab") or ""), [])
            entries.append(_entry(subject, name or "MRI maps", stack, results, shared))
    write_file(f"{out}/{REPORT}", render_page(entries).encode())
    return f"{out}/{REPORT}"


def _entry(
    subject: str, name: str, stack: dict[str, Any], own: list[Any], shared: list[Any]
) -> Entry:
    verdicts = {result["verdict"] if result["made"] else "failed" for result, _ in own}
    reasons = (
        stack["reasons"]
        if stack
        else list(dict.fromkeys(r for result, _ in own for r in result["reasons"]))
    )
    order = ["section to block", "sampling sites", "block to slab", "slab to MRI", "section to MRI"]
    panels = [panel for _, panel in (*own, *shared) if panel]
    order.insert(-1, "section alone")
    order.insert(-1, "before synthesis")
    panels.sort(key=lambda panel: order.index(panel.title) if panel.title in order else len(order))
    verdict = next((verdict for verdict in ("failed", "check") if verdict in verdicts), "good")
    return Entry(subject, name, verdict, reasons, stack.get("metadata", {}), panels)


def _panel(
    out: str, key: str, result: dict[str, Any], present: set[str], used: set[str]
) -> Panel | None:
    record = read_attributes(f"{out}/{key}").get("histozarr")
    if not record:
        return None
    # Named after the store's id, so that a rerun copies only the pictures of what it redid.
    files = {
        name: f"{record['id'][:16]}-{name}" for name in record["pictures"] if name != "overlay.png"
    }
    used.update(files.values())
    if not present.issuperset(files.values()):
        for name, content in read_pictures(f"{out}/{key}", record).items():
            if name in files:
                write_file(f"{out}/report/pictures/{files[name]}", content)
    notes = ["mirrored"] if result.get("mirrored") else []
    notes += [f"accepted, although: {' '.join(result['accepted'])}"] if "accepted" in result else []
    notes += result.get("notes", [])
    notes += [f"site {result['site']}"] if result.get("site") else []
    notes += (
        [f"photos, from intact to most cut: {', '.join(result['order'])}"]
        if "order" in result
        else []
    )
    return Panel(
        title=result["step"],
        verdict=result["verdict"],
        notes=notes,
        evidence=record.get("fit", {}).get("evidence", {}),
        steps=[step["name"] for step in record.get("steps", [])],
        pictures={name.partition(".")[0]: f"pictures/{file}" for name, file in files.items()},
    )
