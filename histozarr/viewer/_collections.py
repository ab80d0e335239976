"""What there is to look at: a study's results, or one fit that is in memory."""

from __future__ import annotations

import os
import threading
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from histozarr._errors import InputError
from histozarr._threads import single_threaded
from histozarr.formats._notes import read_notes
from histozarr.formats._opening import open_image
from histozarr.formats._stores import join, read_attributes
from histozarr.images._image import Image
from histozarr.methods._fit import Fit, open_fit
from histozarr.registration._verdicts import VERDICTS, Verdict, worst
from histozarr.study._jobs.context import Outcome, Preview
from histozarr.study._jobs.index import Entry, read_index
from histozarr.study._jobs.layout import store_key
from histozarr.study._results.report import in_route_order
from histozarr.study._results.spaces import Spaces
from histozarr.study._spec.fixes import Fixes, FixFile
from histozarr.study._spec.study_file import read_study
from histozarr.study._steps.plan import plan
from histozarr.viewer._scenes import Layer, Scene


@dataclass(frozen=True)
class Item:
    """A sample, slab, block or volume. `steps` are the keys of its fits, by their titles."""

    name: str
    verdict: Verdict
    reasons: Sequence[str] = ()
    steps: Mapping[str, str] = field(default_factory=dict)
    weakest: str = ""
    error_share: float = 0.0
    metadata: str = ""


class Collection:
    """One fit, which cannot be fixed: it belongs to no study."""

    fixes: Fixes | None = None
    why_read_only = "A lone fit cannot be fixed here. Give `landmarks` to `register`."

    def __init__(self, fit: Fit, source: Image, target: Image) -> None:
        second = target.name if target.name != source.name else f"{target.name} (target)"
        layers = {source.name: Layer(source), second: Layer(target, beyond=True)}
        self._scene = Scene("fit", layers, fit)
        self.items = [Item(source.name, fit.verdict, fit.reasons, {fit.preset: "fit"}, fit.preset)]

    def scene(self, key: str) -> Scene:
        """Of a step."""
        return self._scene.cut("coronal")

    def ruling(self, item: Item, files: Mapping[str, FixFile]) -> str | None:
        """`accepted` or `rejected`, if the user has said so of its fits as they are now."""
        return None


class StudyCollection(Collection):
    """An output folder as it was when it was opened. Nothing is ever written in it."""

    _fitting = threading.Lock()

    def __init__(self, out: str) -> None:
        index = read_index(out)
        self._out, self._entries = out, index.entries
        places = [path if os.path.isabs(path) else join(out, path) for path in index.study]
        self._study = next((path for path in places if os.path.isfile(path)), None)
        fixes = Fixes(self._study) if self._study else None
        self.fixes = fixes if fixes and fixes.is_writable else None
        cause = "cannot be written beside" if fixes else "is no longer where it was"
        self.why_read_only = f"Read-only: the study file {cause}."
        groups: dict[tuple[str, str], list[Entry]] = defaultdict(list)
        for entry in self._entries.values():
            about = entry.about
            if entry.role == "volume":
                groups[about.subject, f"{about.volume} {about.volume_of}"].append(entry)
            elif entry.role != "search" or about.sample:
                groups[about.subject, about.owner or "MRI maps"].append(entry)
        self._groups = groups
        items = [self._item(*key) for key in groups]
        self.items = sorted(
            (item for item in items if item.steps or item.reasons),
            key=lambda item: (-VERDICTS.index(item.verdict), -item.error_share),
        )

    def _item(self, subject: str, name: str) -> Item:
        own = self._groups[subject, name]
        stack = next((entry for entry in own if entry.role == "stack"), None)
        parents = (stack.about.in_slab, stack.about.in_block) if stack else ()
        shared = [entry for p in parents if p for entry in self._groups.get((subject, p), [])]
        shown = [e for e in (*own, *shared) if e.made and e.role in ("fit", "volume")]
        shown.sort(key=lambda entry: in_route_order(entry.about.step))

        def badness(entry: Entry) -> tuple[int, bool, float]:
            verdict = VERDICTS.index(entry.verdict or "good")
            is_own = verdict and set(entry.reasons) - set(entry.facts.inherited)
            return verdict, bool(is_own or entry.about.step.endswith("to MRI")), share(entry)

        def share(entry: Entry) -> float:
            return entry.facts.error_share or 0.0

        metadata = stack.about.metadata if stack else {}
        return Item(
            name=f"{subject} / {name}",
            verdict=worst(e.verdict or "good" if e.made else "failed" for e in own),
            reasons=list(dict.fromkeys(r for e in ([stack] if stack else own) for r in e.reasons)),
            steps={entry.about.step: entry.about.key for entry in shown},
            weakest=max(shown, key=badness).about.step if shown else "",
            error_share=max(map(share, shown), default=0.0),
            metadata=", ".join(f"{key}: {value}" for key, value in metadata.items()),
        )

    @cached_property
    def _spaces(self) -> Spaces:
        return Spaces(self._out, self._entries)

    def scene(self, key: str) -> Scene:
        about, spaces, location = self._entries[key].about, self._spaces, f"{self._out}/{key}"
        images = [e.about for e in self._entries.values() if e.about.subject == about.subject]
        maps = [each.space for each in images if each.source and each.space in spaces._images]
        if self._entries[key].role == "volume":
            stacks = (e for e in self._entries.values() if e.about.subject == about.subject)
            reference = next(e.facts.reference for e in stacks if e.facts.reference)
            fit, source, target = None, "", f"{about.subject}/{reference}"
            layers = {str(about.volume_of): Layer(open_image(location))}
        else:
            # The stages before a section's last have the same two ends as that.
            source, target = self._entries[about.sequel or key].about.joins or ("", "")
            fit, layers = open_fit(location), {_title(source): self._layer(source)}
        layers[_title(target)] = self._layer(target, beyond=True)
        stains = [e.space for e in images if e.stain and about.sample and e.sample == about.sample]
        for name in (name for name in (*stains, *maps) if name and _title(name) not in layers):
            if name in spaces._images and spaces._graph._reaches(target, name):
                beyond = not source or target in spaces.path(source, name)
                way = partial(spaces.transform, target if beyond else source, name)
                layers[_title(name)] = replace(self._layer(name, beyond), way=way)
        return Scene(key, layers, fit).cut("coronal")

    def _layer(self, space: str, beyond: bool = False) -> Layer:
        subject, _, name = space.partition("/")
        table = self._entries.get(store_key(subject, "tables/names", name))
        layer = Layer(self._spaces.image(space), beyond=beyond, key=self._spaces._images[space])
        if table and table.made:
            names = dict(read_notes(f"{self._out}/{table.about.key}"))
            layer = replace(layer, names=lambda: names)
        return layer

    def likeness(self, key: str) -> str:
        """What a ruling on a stored fit is tied to."""
        made = read_attributes(f"{self._out}/{key}").get("histozarr", {}).get("provenance", {})
        return self._entries[key].facts.likeness or made.get("digest", "")

    def to_rule_on(self, item: Item, ruling: str) -> list[str]:
        """Accepting covers each doubtful fit of an item. Rejecting covers its way into the MRI."""
        entries = [self._entries[key] for key in item.steps.values()]
        fits = [entry for entry in entries if entry.role == "fit"]
        own = [e for e in fits if item.name.endswith(f" / {e.about.owner or 'MRI maps'}")]
        last = [e for e in own if e.about.key.endswith("_to_mri.zarr")] or own
        doubtful = [e for e in fits if e.verdict != "good" or e.facts.accepted]
        return [e.about.key for e in (last if ruling == "rejected" else [*doubtful, *last])]

    def ruling(self, item: Item, files: Mapping[str, FixFile]) -> str | None:
        for ruling, covers in (("rejected", any), ("accepted", all)):
            keys = self.to_rule_on(item, ruling) if files.keys() & item.steps.values() else []
            said = [key in files and files[key].rulings.get(self.likeness(key)) for key in keys]
            if keys and covers(each == ruling for each in said):
                return ruling
        return None

    def refit(self, key: str) -> Fit:
        """A fit as the next run would make it, if every draft were kept."""
        assert self._study is not None
        study, subject = read_study(self._study), self._entries[key].about.subject
        if subject not in study.manifest.subjects:
            raise InputError(f"{subject} is no longer in the study file.")
        manifest = study.manifest.model_copy(
            update={"subjects": {subject: study.manifest.subjects[subject]}}
        )
        drafts = {k: FixFile(kept=file.current) for k, file in study.fixes.items()}
        job = plan(replace(study, manifest=manifest, fixes=drafts)).get(key)
        if job is None or any(k not in self._entries for k in job.keys("needs")):
            raise InputError("The study file has changed. Run it, and open the viewer again.")
        if not job.is_correctable:
            raise InputError("This step follows from an earlier one. Fix that one.")
        upstream = defaultdict(Outcome)  # type: ignore[var-annotated]
        for name, e in (
            (name, self._entries[name]) for name in job.upstream.keys() & self._entries.keys()
        ):
            upstream[name] = Outcome(
                "made" if e.made else None, e.verdict, e.reasons, facts=e.facts
            )
        preview = Preview(job, self._out, upstream)
        with self._fitting, single_threaded():
            job.run(preview)
        return preview.fits[0]


def _title(space: str) -> str:
    return space.partition("/")[2].replace("/", " ")
