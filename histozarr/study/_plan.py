"""From a study file to its jobs. No image is opened, so that a large study plans in seconds."""

from collections import defaultdict
from functools import partial
from typing import Any

from histozarr.study import _fitting, _series_work
from histozarr.study._jobs import Job
from histozarr.study._manifest import Sample, Scan
from histozarr.study._mosaic_plan import MosaicPlan
from histozarr.study._photo_plan import PhotoPlan
from histozarr.study._planner import Planner, SettingsCache, given
from histozarr.study._recipes import Layer
from histozarr.study._series_plan import SeriesPlan
from histozarr.study._series_work import Placed
from histozarr.study._sources import Operand
from histozarr.study._stacks import write_stack
from histozarr.study._study_file import Study


def plan(study: Study) -> dict[str, Job]:
    """The jobs by key, each after those it depends on."""
    jobs: dict[str, Job] = {}
    settings = SettingsCache(study)
    for name in study.manifest.subjects:
        jobs |= _SubjectPlan(Planner(study, name, settings)).jobs
    return jobs


class _SubjectPlan:
    """A sample's guide is placed, then perhaps corrected by its neighbours or by synthesis."""

    def __init__(self, planner: Planner) -> None:
        self._plan, self.jobs, subject = planner, planner.jobs, planner.subject
        self._to_reference = {name: self._link_scan(name, s) for name, s in subject.mri.items()}
        self._photos, self._mosaic = PhotoPlan(planner), MosaicPlan(planner)
        self._slides = {name: self._convert(name, s) for name, s in subject.samples.items()}
        guides = {name: self._slides[name][s.guide_name] for name, s in subject.samples.items()}
        self._series = SeriesPlan(planner, guides)
        layers = {name: self._join_stains(name, s) for name, s in subject.samples.items()}
        placed = {}
        for name, sample in subject.samples.items():
            others = {
                stain: (self._slides[name][stain], layer.forward)
                for stain, layer in layers[name].items()
                if layer.forward and not layer.back
            }
            placed[name] = Placed(
                sample.guide_name, guides[name], self._place(name, sample), others
            )
        last = {name: each.fit for name, each in placed.items()}
        for name, notes in self._series.make_consistent(placed).items():
            last[name] = self._continue(name, "neighbours", last[name], notes)
        for name, notes in self._synthesise(guides, last).items():
            last[name] = self._continue(name, "synthesis", last[name], notes)
        self._series.reconstruct(
            {
                name: self._stack(name, s, layers[name], last[name])
                for name, s in subject.samples.items()
            }
        )

    def _link_scan(self, name: str, scan: Scan) -> str | None:
        plan, image = self._plan, self._plan.scans[name]
        if not scan.to_reference:
            return None
        about: dict[str, Any] = {"step": f"{name} to reference", "joins": plan.to_mri(name)}
        store = f"{name}_to_reference"
        if scan.is_fitted:
            return plan.fit(
                store, about, "mri-to-mri", (image, plan.mri), scan.config, accepted=scan.accept
            )
        ends = [plan.scans[link.via].key if link.via else None for link in scan.to_reference[:-1]]
        links = [
            (plan.study.resolve(link.path), link.inverse, end)
            for link, end in zip(scan.to_reference, [*ends, plan.mri.key], strict=True)
        ]
        return plan.add(
            ["transforms", store],
            {**about, "kind": "import"},
            {
                "links": [
                    [plan.file(link.path), link.inverse, link.via] for link in scan.to_reference
                ]
            },
            partial(_fitting.import_transform, image.key, links),
            needs=(image.key, *filter(None, ends), plan.mri.key),
        )

    def _convert(self, name: str, sample: Sample) -> dict[str, Operand]:
        slides = {}
        for stain, picture in sample.stains.items():
            space = self._plan.space(name, stain)
            about = {"sample": name, "step": f"convert {stain}", "space": space, "stain": stain}
            slides[stain] = self._plan.convert_picture(
                ["images/slides", name, stain], about, picture
            )
        return slides

    def _join_stains(self, name: str, sample: Sample) -> dict[str, Layer]:
        plan, slides, guide = self._plan, self._slides[name], sample.guide_name

        def fit(source: str, target: str, preset: str, own: str) -> str:
            joins = [plan.space(name, source), plan.space(name, target)]
            return plan.fit(
                f"{name}_{source}_to_{target}",
                {"sample": name, "step": f"{source} to {target}", "joins": joins},
                preset,
                (slides[source], slides[target]),
                sample.config,
                sample.stains[own],
                accepted=sample.accept,
                backwards=own == target,
            )

        layers = {guide: Layer(slides[guide].key)}
        for stain, picture in sorted(
            sample.stains.items(), key=lambda named: bool(named[1].rescan_of)
        ):
            if first := picture.rescan_of:
                back = fit(stain, first, "scan-to-scan", stain)
                layers[stain] = Layer(slides[stain].key, layers[first].forward, back)
            elif stain != guide:
                layers[stain] = Layer(slides[stain].key, fit(guide, stain, "stain-to-stain", stain))
        return layers

    def _synthesis_of(self, name: str) -> bool | str:
        own = self._plan.subject.samples[name].synthesis
        return self._plan.subject.synthesis if own is None else own

    def _stage(self, name: str, stage: str) -> tuple[str, dict[str, Any]]:
        """The store and the description of one of a guide's fits. The last is the sample's own."""
        stages = ["alone", *["neighbours"] * self._series.is_dense(name)]
        stages += ["synthesis"] * bool(self._synthesis_of(name))
        if stage == stages[-1]:
            joins = self._plan.to_mri(name, self._plan.subject.samples[name].guide_name)
            return f"{name}_to_mri", {"sample": name, "step": "section to MRI", "joins": joins}
        if stages[stages.index(stage) + 1] == "synthesis":
            return f"{name}_before_synthesis", {"sample": name, "step": "before synthesis"}
        return f"{name}_alone", {"sample": name, "step": "section alone"}

    def _place(self, name: str, sample: Sample) -> str:
        plan, section = self._plan, self._slides[name][sample.guide_name]
        store, about = self._stage(name, "alone")
        if sample.slab is not None:
            return self._photos.route(name, section, store, about)
        if sample.block is not None:
            return self._mosaic.route(name, section, store, about)
        if name in self._series.series_of:
            return self._series.route(name, store, about)
        entries = sample.stains[sample.guide_name], sample
        return plan.fit(
            store, about, "section-to-mri", (section, plan.mri), sample.config, *entries
        )

    def _synthesise(self, guides: dict[str, Operand], fits: dict[str, str]) -> dict[str, str]:
        """A job for each forest. Returns that of each sample that has one."""
        plan, groups = self._plan, defaultdict(list)
        keys: dict[str, str] = {}
        for name, sample in plan.subject.samples.items():
            if how := self._synthesis_of(name):
                groups[
                    ("stains", sample.guide_name) if how == "shared" else ("samples", name)
                ].append(name)
        for (kind, owner), names in groups.items():
            own = plan.subject.samples[owner].config if kind == "samples" else None
            settings, inputs = plan.preset("synthesis", own)
            sections = {name: (guides[name], fits[name]) for name in names}
            key = plan.add(
                [f"searches/synthesis/{kind}", owner],
                {"step": f"synthesis from {owner}", "kind": "search"},
                inputs,
                partial(_series_work.synthesise, sections, plan.mri, settings),
                needs=(plan.mri.key,),
                wants=tuple(fits[name] for name in names),
            )
            keys |= dict.fromkeys(names, key)
        return keys

    def _continue(self, name: str, stage: str, before: str, notes: str) -> str:
        plan, sample = self._plan, self._plan.subject.samples[name]
        store, about = self._stage(name, stage)
        section = self._slides[name][sample.guide_name]
        return plan.add(
            ["transforms", store],
            about,
            {},
            partial(_series_work.continue_fit, stage, section, plan.mri, before, notes),
            needs=(before, notes),
            part=name,
            accepted=sample.is_accepted,
        )

    def _stack(self, name: str, sample: Sample, layers: dict[str, Layer], to_mri: str) -> str:
        plan, slides, guide = self._plan, self._slides[name], sample.guide_name
        layers = layers | {
            scan: Layer(plan.scans[scan].key, to_mri, self._to_reference[entry.space or scan])
            for scan, entry in plan.subject.mri.items()
            if entry.in_stack
        }
        chosen = {stain: slide for stain, slide in slides.items() if slide.is_chosen}
        pixel = plan.study.manifest.stack_pixel_size
        names = {
            "subject": plan.name,
            "sample": name,
            "guide": guide,
            "reference": plan.subject.reference_name,
        }
        of_block = plan.subject.blocks[sample.block].metadata if sample.block else {}
        about = {
            "sample": name,
            "step": "stack",
            "kind": "stack",
            "in_slab": sample.slab,
            **given(in_series=self._series.series_of.get(name), in_block=sample.block),
            "metadata": {**plan.subject.metadata, **of_block, **sample.metadata},
        }
        needs = (slides[guide].key, plan.mri.key, to_mri)
        wanted = (key for layer in layers.values() for key in layer.keys if key not in needs)
        return plan.add(
            ["stacks", name],
            about,
            {
                **names,
                "layers": {n: layer.keys for n, layer in layers.items()},
                "pixel_size": pixel,
            },
            partial(write_stack, names, layers, chosen, to_mri, plan.mri.key, pixel),
            needs=needs,
            wants=tuple(dict.fromkeys(wanted)),
        )
