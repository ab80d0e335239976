"""A picture that can be panned and zoomed, and is drawn anew for wherever that leads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from bokeh import events, models
from bokeh.document import Document
from bokeh.plotting import figure

from histozarr.grids._grid import Array, Grid
from histozarr.report._colours import scale_bar
from histozarr.viewer._rendering import as_rgba

_SETTLE = 60  # ms without a change of view, before it is drawn
_MARK = "#00e5ff"
_TEXT = {
    "x_units": "screen",
    "y_units": "screen",
    "text_color": "white",
    "text_font_size": "13px",
    "background_fill_color": "black",
    "background_fill_alpha": 0.6,
    "padding": 3,
}


class Pane:
    """`draw` gives the colours on a grid of the view's mm, whose y runs down."""

    def __init__(
        self, document: Document, name: str, size: tuple[int, int], draw: Callable[[Grid], Array]
    ) -> None:
        self._document, self.size, self._draw = document, size, draw
        self._waiting: Any = None
        width, height = size
        self.figure = plot = figure(
            name=name,
            frame_width=width,
            frame_height=height,
            min_border=2,
            x_range=models.Range1d(0, width),
            y_range=models.Range1d(height, 0),
            tools="pan,wheel_zoom",
            active_scroll="wheel_zoom",
            toolbar_location=None,
            x_axis_location=None,
            y_axis_location=None,
            background_fill_color="#202124",
            context_menu=None,
        )
        plot.grid.visible = False
        self.pan = plot.select_one(models.PanTool)
        self._picture = models.ColumnDataSource({k: [] for k in ("image", "x", "y", "dw", "dh")})
        plot.image_rgba("image", "x", "y", "dw", "dh", source=self._picture)
        self.lines = models.ColumnDataSource({"xs": [], "ys": [], "colour": []})
        plot.multi_line("xs", "ys", color="colour", line_width=2, source=self.lines)
        self.marks = models.ColumnDataSource({"x": [], "y": [], "label": [], "alpha": []})
        style = {"size": 13, "color": _MARK, "line_color": "black", "alpha": "alpha"}
        dots = plot.scatter("x", "y", source=self.marks, **style)
        dots.nonselection_glyph = None
        plot.text("x", "y", "label", source=self.marks, color=_MARK, x_offset=8, y_offset=-4)
        self.drag = models.PointDrawTool(renderers=[dots], add=False)
        plot.add_tools(self.drag)
        plot.toolbar.active_drag, plot.toolbar.active_tap = self.pan, None
        places = (
            (3, height / 2),
            (width - 19, height / 2),
            (width / 2, height - 22),
            (width / 2, 3),
        )
        self._sides = [models.Label(x=x, y=y, visible=False, **_TEXT) for x, y in places]
        self._caption = models.Label(x=10, y=18, **_TEXT)
        self._bar = models.BoxAnnotation(
            left=10,
            right=10,
            bottom=9,
            top=14,
            fill_color="white",
            fill_alpha=1,
            line_color="black",
            line_alpha=1,
            **{f"{side}_units": "screen" for side in ("left", "right", "top", "bottom")},
        )
        for mark in (*self._sides, self._caption, self._bar):
            plot.add_layout(mark)
        plot.x_range.on_change("start", lambda attr, old, new: self.refresh())
        plot.y_range.on_change("start", lambda attr, old, new: self.refresh())

    @property
    def grid(self) -> Grid:
        """A point for each pixel of the screen."""
        x, y = self.figure.x_range, self.figure.y_range
        pixel = max(abs(x.end - x.start) / self.size[0], 1e-7)
        return Grid.regular(self.size[::-1], pixel, np.add([x.start, y.end], pixel / 2))

    def frame(self, points: Array, margin: float = 0.06) -> None:
        """Zoom to hold these."""
        low, high = points.min(axis=0), points.max(axis=0)
        half = (0.5 + margin) * np.multiply(self.size, max(((high - low) / self.size).max(), 1e-6))
        (left, top), (right, bottom) = (low + high) / 2 - half, (low + high) / 2 + half
        self.figure.x_range.update(start=left, end=right)
        self.figure.y_range.update(start=bottom, end=top)
        self.refresh()

    def name_sides(self, names: Sequence[str]) -> None:
        """Left, right, top and bottom; or none."""
        for number, label in enumerate(self._sides):
            label.update(text=names[number] if names else "", visible=bool(names))

    def show_marks(self, points: Array, strengths: Any = 1.0) -> None:
        """Numbered from 1."""
        x, y = np.reshape(points, (-1, 2)).T.tolist()
        labels, alphas = [str(n + 1) for n in range(len(x))], np.broadcast_to(strengths, len(x))
        self.marks.data = {"x": x, "y": y, "label": labels, "alpha": alphas.tolist()}

    def on_tap(self, handle: Callable[[Array], None]) -> None:
        """With the point."""
        self.figure.on_event(events.Tap, lambda event: handle(np.array([event.x, event.y])))

    def refresh(self) -> None:
        """Draw soon, and only once for many changes."""
        if self._waiting is None:
            self._waiting = self._document.add_timeout_callback(self._redraw, _SETTLE)

    def _redraw(self) -> None:
        self._waiting, grid = None, self.grid
        pixel = float(grid.spacing[0])
        (x, y), (width, height) = grid.origin - pixel / 2, np.multiply(self.size, pixel)
        image = as_rgba(self._draw(grid))
        self._picture.data = {"image": [image], "x": [x], "y": [y], "dw": [width], "dh": [height]}
        length, self._caption.text = scale_bar(width)
        self._bar.right = 10 + length / pixel
