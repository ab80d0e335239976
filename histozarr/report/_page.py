"""The report: one page that works offline, with the worst samples first."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jinja2

from histozarr._version import __version__

_ORDER = ("failed", "check", "good")


@dataclass(frozen=True)
class Panel:
    """One fit, or a slab's sampling sites. `pictures` maps their names to relative URLs."""

    title: str
    verdict: str
    notes: list[str]
    evidence: dict[str, float]
    steps: list[str]
    pictures: dict[str, str]

    @property
    def error_share(self) -> float:
        """The error, as a share of the tolerance."""
        return self.evidence.get("error", 0) / self.evidence.get("tolerance", 1)


@dataclass(frozen=True)
class Item:
    """A sample, or a slab or subject with something of its own to show."""

    subject: str
    name: str
    verdict: str
    reasons: list[str]
    metadata: dict[str, Any]
    panels: list[Panel]

    @property
    def weakest(self) -> Panel | None:
        """The fit to look at first: the first of the worst, since later ones inherit its faults."""
        fits = [panel for panel in self.panels if panel.steps]
        return min(
            fits,
            key=lambda p: (_ORDER.index(p.verdict), -p.error_share * (p.verdict == "good")),
            default=None,
        )


def render_page(entries: Sequence[Item]) -> str:
    """The page's HTML."""

    def rank(entry: Item) -> tuple[int, float]:
        return _ORDER.index(entry.verdict), -entry.weakest.error_share if entry.weakest else 0

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("histozarr.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    counts = Counter(entry.verdict for entry in entries)
    return environment.get_template("page.html").render(
        entries=sorted(entries, key=rank),
        counts={verdict: counts[verdict] for verdict in _ORDER},
        version=__version__,
    )
