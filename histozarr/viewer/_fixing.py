"""Fixing a fit with the mouse. Each stroke is saved at once, as a draft until it is kept."""

from __future__ import annotations

import html
import logging
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from bokeh import events, layouts, models
from bokeh.document import Document

from histozarr._errors import InputError
from histozarr.grids._grid import Array
from histozarr.methods._fit import Fit
from histozarr.study._spec.fixes import Fix, Fixes
from histozarr.transforms._linear import nearest_affine
from histozarr.viewer._collections import StudyCollection
from histozarr.viewer._looking import Looking, text_box
from histozarr.viewer._scenes import Scene

TOOLS = {
    "Look": "Drag to pan, and scroll to zoom. Click to see that point on the right.",
    "Landmarks": "Click a point on the left, then its partner on the right. Drag to move either.",
    "Ignore": "Draw round a fold or a bubble, on the picture that is chosen under Show.",
    "Mask": "Draw round the tissue to use, on the picture that is chosen under Show.",
    "Crop": "Drag a box round the sample, on the picture that is chosen under Show.",
    "Centre": "Click on the right, where the middle of the section belongs.",
}
_PAINT = {"ignore": "#ff2d55", "mask": "#19c24a", "crop": "#ffcc00"}

_log = logging.getLogger("histozarr")


class Fixing:
    """The tools, and the refit that they lead to."""

    def __init__(
        self,
        document: Document,
        looking: Looking,
        study: StudyCollection,
        fixes: Fixes,
        say: Callable[[str], None],
    ) -> None:
        self._document, self._looking, self._study = document, looking, study
        self._fixes, self._say = fixes, say
        self._stored: Scene | None = None
        self.refitted: Fit | None = None
        self._half: tuple[str, Array] | None = None  # a landmark that has no partner yet
        self._pairs: tuple[Any, ...] = ()
        self._drawing = False
        self.on_fit: Callable[[], None] = lambda: None
        self._tool = models.RadioButtonGroup(name="tool", labels=list(TOOLS), active=0)
        self._help = text_box("help", text=TOOLS["Look"], width=560, align="center")
        self._when = models.RadioButtonGroup(name="when", labels=["Before", "After"], active=1)
        actions: dict[str, Callable[[], None]] = {
            "Turn over": self._turn_over,
            "Try the rival": self._take_rival,
            "Refit": self._refit,
            "Keep": self._keep,
            "Undo": partial(self._drop, {"draft": None}),
            "Clear fixes": partial(self._drop, {"draft": Fix()}),
        }
        self._buttons = {label: models.Button(label=label, name=label) for label in actions}
        self._buttons["Refit"].button_type, self._buttons["Keep"].button_type = "primary", "success"
        for label, action in actions.items():
            self._buttons[label].on_click(self._guarded(action))
        self._listen()
        buttons = list(self._buttons.values())
        self.layout = layouts.column(
            layouts.row(self._tool, self._help), layouts.row(*buttons[:3], self._when, *buttons[3:])
        )

    def _listen(self) -> None:
        looking, main = self._looking, self._looking.main
        nothing = [main.figure.scatter([], [])]
        self._lasso = models.LassoSelectTool(renderers=nothing, continuous=False)
        self._box = models.BoxSelectTool(renderers=nothing)
        main.figure.add_tools(self._lasso, self._box)
        main.figure.on_event(events.SelectionGeometry, self._guarded(self._paint, True))
        for number, pane in enumerate([main, *looking.planes], start=-1):
            pane.on_tap(self._guarded(partial(self._tap, number), True))
            moved = self._guarded(partial(self._move_marks, number), True)
            pane.marks.on_change("data", lambda attr, old, new, moved=moved: moved(new))
        looking.on_crossing = self._draw_marks
        self._tool.on_change("active", lambda attr, old, new: self._take_tool())
        self._when.on_change("active", lambda attr, old, new: self._compare())

    def _guarded(self, action: Callable[..., None], with_value: bool = False) -> Any:
        def guarded(value: Any) -> None:
            try:
                if self._stored:
                    action(value) if with_value else action()
            except (InputError, OSError) as error:
                self._say(f"Not saved: {error}")

        return guarded

    def show(self, scene: Scene | None) -> None:
        """Take up another step. Only a picture's fit can be fixed."""
        can_be = scene and scene.fit and scene.source.image.ndim == 2
        self._stored, self.refitted, self._half = scene if can_be else None, None, None
        self.layout.visible, self._tool.active = bool(can_be), 0
        self._draw_marks()
        self._enable()

    @property
    def is_looking(self) -> bool:
        """Whether a click is no fix."""
        return self._tool.active == 0

    @property
    def _scene(self) -> Scene:
        assert self._stored is not None
        return self._stored

    @property
    def _keys(self) -> list[str]:
        """Of the fit, and of the pictures that it shows."""
        pictures = (each.key for each in self._scene.layers.values() if each.image.ndim == 2)
        return [self._scene.key, *pictures]

    def _enable(self) -> None:
        files = [self._fixes.read(key) for key in self._keys] if self._stored else []
        drafted = any(file.draft is not None for file in files)
        usable = {
            "Try the rival": self._stored and self._stored.fit and self._stored.fit.rivals,
            "Keep": drafted,
            "Undo": drafted,
            "Clear fixes": any(file.current != Fix() for file in files),
        }
        for label, button in self._buttons.items():
            button.disabled = not usable.get(label, True)
        self._when.disabled = self.refitted is None

    def _take_tool(self) -> None:
        name, main = list(TOOLS)[self._tool.active], self._looking.main
        self._help.text, self._half = html.escape(TOOLS[name]), None
        drawing = {"Ignore": self._lasso, "Mask": self._lasso, "Crop": self._box}.get(name)
        for pane in (main, *self._looking.planes):
            other = pane.drag if name == "Landmarks" else pane.pan
            pane.figure.toolbar.active_drag = drawing if drawing and pane is main else other
        self._draw_marks()

    def _edit(self, change: Callable[[Fix], dict[str, Any]], key: str = "") -> None:
        self._fixes.edit(key or self._scene.key, change)
        self._say("Saved as a draft. Refit to see what it does, and keep it to have it used.")
        self._draw_marks()
        self._enable()

    def _tap(self, number: int, point: Array) -> None:
        tool, side = list(TOOLS)[self._tool.active], "source" if number < 0 else "target"
        at = (point if number < 0 else self._looking.in_target(number, point)).round(5)
        if tool == "Centre" and side == "target":
            self._edit(lambda fix: {"centre": at.tolist(), "start": None})
        elif tool == "Landmarks" and (self._half is None or self._half[0] == side):
            self._half = side, at
            self._draw_marks()
        elif tool == "Landmarks" and self._half:
            ends, self._half = dict([self._half, (side, at)]), None
            pair = ends["source"].tolist(), ends["target"].tolist()
            self._edit(lambda fix: {"landmarks": (*fix.landmarks, pair), "start": None})

    def _move_marks(self, number: int, data: dict[str, Any]) -> None:
        """A pair is told by its value, so that those which another tab has added stay."""
        if self._drawing:
            return
        shown = {
            int(n) - 1: (x, y) for n, x, y in zip(data["label"], data["x"], data["y"], strict=True)
        }
        changes: dict[Any, Any] = {}
        for n, (source, target) in enumerate(self._pairs):
            before = (
                source if number < 0 else self._looking.on_plane(number, np.array([target]))[0][0]
            )
            if n not in shown:
                changes[source, target] = None
            elif number < 0 and not np.allclose(before, shown[n], rtol=0, atol=1e-6):
                changes[source, target] = shown[n], target
            elif not np.allclose(before, shown[n], rtol=0, atol=1e-6):
                moved = self._looking.in_target(number, np.array(shown[n]))
                changes[source, target] = source, moved.tolist()
        if changes:
            self._edit(
                lambda fix: {
                    "landmarks": [*filter(None, (changes.get(p, p) for p in fix.landmarks))]
                }
            )

    def _paint(self, event: Any) -> None:
        kind, shape = list(TOOLS)[self._tool.active].lower(), event.geometry
        if not event.final or kind not in _PAINT or shape["type"] == "point":
            return
        name, scene = self._looking.under.value, self._looking.scene or self._scene
        if scene.layers[name].image.ndim == 3:
            raise InputError("choose a slide or a photo under Show, to paint on.")
        if shape["type"] == "rect":
            points = [(shape[f"x{i}"], shape[f"y{j}"]) for i, j in ("00", "10", "11", "01")]
        else:
            points = list(zip(*(_values(shape[axis]) for axis in "xy"), strict=True))
        if len(points) < 3:
            return
        own, key = scene.way_to(name)(points).round(5), scene.layers[name].key
        if kind == "crop":
            self._edit(lambda fix: {"crop": [own.min(0).tolist(), own.max(0).tolist()]}, key)
        else:
            self._edit(lambda fix: {kind: (*getattr(fix, kind), own.tolist())}, key)

    def _draw_marks(self) -> None:
        looking, scene = self._looking, self._looking.scene
        fix = self._fixes.read(self._stored.key).current if self._stored and scene else Fix()
        self._pairs, self._drawing = fix.landmarks, True
        ends: dict[str, list[Any]] = {
            side: [pair[n] for pair in fix.landmarks] for n, side in enumerate(("source", "target"))
        }
        if self._half:
            ends[self._half[0]].append(self._half[1])
        looking.main.show_marks(np.array(ends["source"]))
        targets = np.array(ends["target"] or ([fix.centre] if fix.centre else []))
        for number, pane in enumerate(looking.planes):
            flat, off = looking.on_plane(number, targets) if len(targets) else (targets, targets)
            pane.show_marks(flat, np.where(np.abs(off) < 1, 1, 0.35))
        lines = self._outlines(scene) if self._stored and scene else []
        looking.main.lines.data = {
            "xs": [line[:, 0].tolist() for _, line in lines],
            "ys": [line[:, 1].tolist() for _, line in lines],
            "colour": [_PAINT[kind] for kind, _ in lines],
        }
        self._drawing = False

    def _outlines(self, scene: Scene) -> list[tuple[str, Array]]:
        lines = []
        for name, layer in scene.layers.items():
            fix = self._fixes.read(layer.key).current if layer.image.ndim == 2 else Fix()
            shapes: list[Any] = [
                (k, shape) for k in ("ignore", "mask") for shape in getattr(fix, k)
            ]
            if fix.crop:
                (left, top), (right, bottom) = fix.crop
                shapes.append(
                    ("crop", [(left, top), (right, top), (right, bottom), (left, bottom)])
                )
            lines += [(k, scene.way_to(name).inverse()([*s, s[0]])) for k, s in shapes]
        return lines

    def _turn_over(self) -> None:
        fit = self.refitted or self._scene.fit
        assert fit is not None
        self._edit(lambda fix: {"mirrored": not fit.mirrored, "start": None})
        self._refit()

    def _take_rival(self) -> None:
        assert self._scene.fit is not None
        points = self._scene.tissue()
        matrix = nearest_affine(points, self._scene.fit.rivals[0](points)).matrix
        self._edit(lambda fix: {"start": matrix.tolist()})
        self._refit()

    def _refit(self) -> None:
        scene = self._scene
        self._say("Fitting…")
        self._buttons["Refit"].disabled = True

        def work() -> None:
            try:
                result: Fit | str = self._study.refit(scene.key)
            except Exception as error:
                if not isinstance(error, InputError):
                    _log.exception("%s could not be fitted again", scene.key)
                result = f"No refit: {error}"
            self._document.add_next_tick_callback(partial(self._arrive, scene, result))

        threading.Thread(target=work, daemon=True).start()

    def _arrive(self, scene: Scene, result: Fit | str) -> None:
        if scene is self._stored and isinstance(result, Fit):
            self.refitted, self._when.active = result, 1
            self._compare()
            self._say(f"Refitted: {result.verdict}. Compare before and after, then keep or undo.")
        elif isinstance(result, str):
            self._say(result)
        self._enable()

    def _compare(self) -> None:
        if self._stored:
            fit = self.refitted if self.refitted and self._when.active else self._stored.fit
            self._looking.show(replace(self._stored, fit=fit), anew=False)
            self.on_fit()

    def _keep(self) -> None:
        for key in self._keys:
            if self._fixes.read(key).draft is not None:
                self._fixes.change(key, lambda file: {"kept": file.current, "draft": None})
        self._say("Kept. The next `histozarr run` will use it.")
        self._enable()

    def _drop(self, change: dict[str, Any]) -> None:
        for key in self._keys:
            if (file := self._fixes.read(key)).draft is not None or file.kept != Fix():
                self._fixes.change(key, lambda file: change)
        self.refitted, self._half = None, None
        self._compare()
        self._say("Undone." if change["draft"] is None else "Cleared, as a draft. Keep it or undo.")
        self._enable()


def _values(sent: Any) -> list[float]:
    return list(sent.values() if isinstance(sent, dict) else sent)
