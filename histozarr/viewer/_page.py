"""The page: the list of samples, one step of one of them, and what may be said of it."""

from __future__ import annotations

import html
from functools import partial
from typing import Any

from bokeh import events, layouts, models
from bokeh.document import Document

from histozarr._errors import InputError
from histozarr.grids._grid import Array
from histozarr.study._jobs.context import likeness_of
from histozarr.study._spec.fixes import FixFile
from histozarr.viewer._collections import Collection, Item, StudyCollection
from histozarr.viewer._fixing import Fixing
from histozarr.viewer._looking import Looking, text_box

_COLOURS = {"good": "#1b7a3d", "check": "#9a5b00", "failed": "#b3202c"}
_COLOURS |= {"accepted": _COLOURS["good"], "rejected": _COLOURS["failed"]}
_KEYS = """
document.addEventListener("keydown", (event) => {
  const typing = event.composedPath()[0].matches("input[type=text], select")
  const way = {n: 1, j: 1, p: -1, k: -1}[event.key]
  if (way && !typing && !event.ctrlKey && !event.metaKey) keys.tags = [way, event.timeStamp]
})
"""


class Page:
    """One browser tab's. It opens at the item called `first`, or else at the worst."""

    def __init__(self, document: Document, collection: Collection, first: str | None) -> None:
        self._collection, self._shown = collection, list(collection.items)
        self._item: Item | None = None
        self._rulings: dict[str, str | None] = {}
        self._status = text_box("status", width=1100, height=20, styles={"font-weight": "600"})
        self._about = text_box("about", width=1100)
        self._steps = models.RadioButtonGroup(name="steps", labels=[])
        self._looking, self._fixing = Looking(document, self._say), None
        for number, pane in enumerate([self._looking.main, *self._looking.planes], start=-1):
            pane.on_tap(partial(self._look_at, number))
        if isinstance(collection, StudyCollection) and collection.fixes:
            self._fixing = Fixing(document, self._looking, collection, collection.fixes, self._say)
            self._fixing.on_fit = self._describe
        tools = (
            self._fixing.layout
            if self._fixing
            else text_box("read-only", text=collection.why_read_only)
        )
        self._steps.on_change("active", lambda attr, old, new: self._open_step())
        right = layouts.column(self._about, self._steps, tools, self._status, self._looking.layout)
        document.title = "histozarr"
        document.add_root(layouts.row(self._sidebar(document), right, spacing=10, margin=8))
        self._read_rulings()
        names = [item.name for item in self._shown]
        self._rows.selected.indices = [names.index(first) if first in names else 0][: len(names)]

    def _sidebar(self, document: Document) -> Any:
        self._search = models.TextInput(name="search", placeholder="Search", width=280)
        self._search.on_change("value_input", lambda attr, old, new: self._list())
        self._rows = models.ColumnDataSource({"name": [], "verdict": [], "colour": []})
        self._rows.selected.on_change("indices", lambda attr, old, new: self._open(new))
        coloured = models.StringFormatter(text_color={"field": "colour"}, font_style="bold")
        columns = [
            models.TableColumn(field="name", title="Worst first", width=190),
            models.TableColumn(field="verdict", title="Verdict", width=75, formatter=coloured),
        ]
        fixed = {"index_position": None, "sortable": False, "reorderable": False}
        table = models.DataTable(
            name="items", source=self._rows, columns=columns, width=280, height=680, **fixed
        )
        actions = {
            "Last (p)": partial(self._step_on, -1),
            "Next (n)": partial(self._step_on, 1),
            "Accept": partial(self._rule, "accepted"),
            "Reject": partial(self._rule, "rejected"),
        }
        buttons = [models.Button(label=label, name=label, width=135) for label in actions]
        for button, action in zip(buttons, actions.values(), strict=True):
            button.on_click(lambda event, action=action: action())
            button.disabled = button in buttons[2:] and self._fixing is None
        keys = text_box("keys", text="Choose several with Shift or Ctrl.")
        keys.on_change("tags", lambda attr, old, new: self._step_on(new[0]))
        document.js_on_event(events.DocumentReady, models.CustomJS(args={"keys": keys}, code=_KEYS))
        rows = layouts.row(buttons[:2]), layouts.row(buttons[2:])
        return layouts.column(self._search, table, *rows, keys)

    def _say(self, text: str) -> None:
        self._status.text = html.escape(text)

    def _read_rulings(self) -> None:
        collection = self._collection
        try:
            files = collection.fixes.read_all() if collection.fixes else {}
        except InputError as error:
            files = {}
            self._say(str(error))
        self._rulings = {item.name: collection.ruling(item, files) for item in collection.items}
        self._list()

    def _verdict(self, item: Item) -> str:
        return self._rulings.get(item.name) or item.verdict

    def _list(self) -> None:
        words = self._search.value_input.casefold().split()
        self._shown = [
            item
            for item in self._collection.items
            if all(
                w in f"{item.name} {self._verdict(item)} {item.metadata}".casefold() for w in words
            )
        ]
        verdicts = [self._verdict(item) for item in self._shown]
        names, colours = [item.name for item in self._shown], [_COLOURS[v] for v in verdicts]
        changed = names != self._rows.data["name"]
        self._rows.data = {"name": names, "verdict": verdicts, "colour": colours}
        if changed:
            self._rows.selected.indices = [n for n, i in enumerate(self._shown) if i is self._item]

    def _step_on(self, way: int) -> None:
        chosen = self._rows.selected.indices
        if self._shown:
            self._rows.selected.indices = [(chosen[0] + way) % len(self._shown) if chosen else 0]

    def _open(self, rows: list[int]) -> None:
        if len(rows) == 1 and rows[0] < len(self._shown) and self._shown[rows[0]] is not self._item:
            item, self._item = self._shown[rows[0]], None
            titles = list(item.steps)
            self._steps.update(labels=titles, active=titles.index(item.weakest) if titles else None)
            self._item = item
            self._open_step()

    def _open_step(self) -> None:
        if self._item is None:
            return
        keys, scene = list(self._item.steps.values()), None
        self._say("")
        try:
            scene = self._collection.scene(keys[self._steps.active]) if keys else None
            if self._fixing:
                self._fixing.show(None)
            self._looking.show(scene)
            if self._fixing:
                self._fixing.show(scene)
        except InputError as error:
            self._say(str(error))
        self._describe()

    def _describe(self) -> None:
        item, fit = self._item, self._looking.scene and self._looking.scene.fit
        if item is None:
            return
        is_new = bool(fit and self._fixing and fit is self._fixing.refitted)
        verdict = fit.verdict if fit and is_new else self._verdict(item)
        facts = [item.metadata, "refitted" * is_new]
        if fit and "error" in fit.evidence:
            facts.append(f"in this step, nine tenths within {fit.evidence['error']:.2g} mm")
        lines = [*(fit.reasons if fit and is_new else item.reasons), *(fit.notes if fit else [])]
        self._about.text = (
            f'<b style="font-size: 18px">{html.escape(item.name)} '
            f'<span style="color: {_COLOURS[verdict]}">{verdict}</span></b> &nbsp; '
            + html.escape(" · ".join(filter(None, facts)))
            + "".join(f"<br>{html.escape(line)}" for line in lines)
        )

    def _look_at(self, number: int, point: Array) -> None:
        looking = self._looking
        if looking.scene and (self._fixing is None or self._fixing.is_looking):
            at = looking.scene.to_target(point) if number < 0 else looking.in_target(number, point)
            looking.cross_at(at)

    def _rule(self, ruling: str) -> None:
        study, scene = self._collection, self._looking.scene
        assert isinstance(study, StudyCollection) and study.fixes and self._fixing
        items = [self._shown[row] for row in self._rows.selected.indices]
        try:
            for key in (key for item in items for key in study.to_rule_on(item, ruling)):
                # What is on the screen is what was looked at, though it be a refit.
                refit = self._fixing.refitted
                shown = scene and scene.key == key and scene.fit is refit
                likeness = likeness_of(refit) if refit and shown else study.likeness(key)
                study.fixes.change(key, partial(_ruled, {likeness: ruling}))
        except (InputError, OSError) as error:
            self._say(f"Not saved: {error}")
        else:
            self._say(f"{len(items)} {ruling}. The next `histozarr run` passes that on.")
        self._read_rulings()
        self._describe()


def _ruled(said: dict[str, str], file: FixFile) -> dict[str, Any]:
    return {"rulings": file.rulings | said}
