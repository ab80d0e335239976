"""Gather a study's results for the report."""

from collections import defaultdict

from histozarr.formats._arrays import read_pictures
from histozarr.formats._stores import (
    Location,
    absolute,
    filesystem,
    read_attributes,
    remove,
    write_file,
)
from histozarr.registration._verdicts import worst
from histozarr.report._page import Item, Panel, render_page
from histozarr.study._jobs.index import Entry, read_index
from histozarr.study._jobs.layout import REPORT

_Shown = tuple[Entry, Panel | None]
_ORDER = (
    "section to block",
    "sampling sites",
    "block to slab",
    "slab to MRI",
    "section alone",
    "before synthesis",
    "section to MRI",
)


def in_route_order(step: str) -> int:
    """A sort key for a sample's steps."""
    return _ORDER.index(step) if step in _ORDER else len(_ORDER)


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
    groups: dict[tuple[str, str, str], list[_Shown]] = defaultdict(list)
    for entry in read_index(out).entries.values():
        about = entry.about
        kind = next((k for k in ("sample", "slab", "block", "volume") if getattr(about, k)), "mri")
        # A section's last fit shows the steps of those before it.
        has_panel = entry.made and entry.role in ("fit", "sites", "volume") and not about.sequel
        panel = _panel(out, entry, present, used) if has_panel else None
        groups[about.subject, kind, about.owner or ""].append((entry, panel))
    for name in present - used:
        remove(f"{out}/report/pictures/{name}")
    stacks = {key: e for key, shown in groups.items() for e, _ in shown if e.role == "stack"}
    slabs_in_use = {(stack.about.subject, stack.about.in_slab) for stack in stacks.values()}
    items = []
    for (subject, kind, name), shown in groups.items():
        stack = stacks.get((subject, kind, name))
        troubled = any(entry.reasons for entry, _ in shown)
        pictured = (subject, name) not in slabs_in_use and any(panel for _, panel in shown)
        if kind == "sample" or troubled or pictured:
            shared = groups.get((subject, "slab", (stack and stack.about.in_slab) or ""), [])
            items.append(_item(subject, name or "MRI maps", stack, shown, shared))
    write_file(f"{out}/{REPORT}", render_page(items).encode())
    return f"{out}/{REPORT}"


def _item(
    subject: str, name: str, stack: Entry | None, own: list[_Shown], shared: list[_Shown]
) -> Item:
    verdict = worst(e.verdict or "good" if e.made else "failed" for e, _ in own)
    told = [stack] if stack else [entry for entry, _ in own]
    reasons = list(dict.fromkeys(reason for entry in told for reason in entry.reasons))
    panels = [panel for _, panel in (*own, *shared) if panel]
    panels.sort(key=lambda panel: in_route_order(panel.title))
    return Item(
        subject, name, verdict, reasons, dict(stack.about.metadata if stack else {}), panels
    )


def _panel(out: str, entry: Entry, present: set[str], used: set[str]) -> Panel | None:
    location, facts = f"{out}/{entry.about.key}", entry.facts
    record = read_attributes(location).get("histozarr")
    if not record:
        return None
    # Named after the store's id, so that a rerun copies only the pictures of what it redid.
    files = {
        name: f"{record['id'][:16]}-{name}" for name in record["pictures"] if name != "overlay.png"
    }
    used.update(files.values())
    if not present.issuperset(files.values()):
        for name, content in read_pictures(location, record).items():
            if name in files:
                write_file(f"{out}/report/pictures/{files[name]}", content)
    notes = ["mirrored"] if facts.mirrored else []
    notes += [f"accepted, although: {' '.join(facts.accepted)}"] if facts.accepted else []
    notes += [*facts.notes, *facts.remarks]
    notes += [f"site {facts.site}"] if facts.site else []
    notes += [f"photos, from intact to most cut: {', '.join(facts.order)}"] if facts.order else []
    return Panel(
        title=entry.about.step,
        verdict=entry.verdict or "good",
        notes=notes,
        evidence=record.get("fit", {}).get("evidence", {}),
        steps=[step["name"] for step in record.get("steps", [])],
        pictures={name.partition(".")[0]: f"pictures/{file}" for name, file in files.items()},
    )
