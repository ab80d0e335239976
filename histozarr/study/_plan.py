"""From a study file to its jobs. No image is opened, so that a large study plans in seconds."""

import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from histozarr._errors import InputError
from histozarr.formats._files import fingerprint
from histozarr.formats._stores import is_url, read_attributes
from histozarr.methods._presets import load_settings
from histozarr.methods._starts import Hints
from histozarr.registration._settings import Settings
from histozarr.study import _fitting
from histozarr.study._fitting import IntactPhoto
from histozarr.study._jobs import Context, Job, digest_of
from histozarr.study._layout import store_key
from histozarr.study._manifest import Picture, Placed, Sample, Scan, Slab, Study
from histozarr.study._sources import Convert, Operand
from histozarr.study._stacks import Layer, write_stack


def plan(study: Study) -> dict[str, Job]:
    """The jobs by key, each after those it depends on."""
    jobs: dict[str, Job] = {}
    settings = _SettingsCache(study)
    for name in study.manifest.subjects:
        jobs |= _SubjectPlan(study, name, settings).jobs
    return jobs


class _SettingsCache:
    """Presets with their overrides. Most of a study's fits share a few."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._known: dict[str, tuple[Settings, str]] = {}

    def get(self, preset: str, overrides: Sequence[Any], own: Any) -> tuple[Settings, str]:
        """The settings and their digest."""
        key = json.dumps([preset, overrides, own])
        if key not in self._known:
            given = [self._study.resolve(o) if isinstance(o, str) else o for o in (*overrides, own)]
            settings = load_settings(preset, *given, by_preset=True)
            self._known[key] = (
                settings,
                digest_of(
                    settings.model_dump(mode="json", exclude={"description"}, exclude_defaults=True)
                ),
            )
        return self._known[key]


class _SubjectPlan:
    def __init__(self, study: Study, name: str, settings: _SettingsCache) -> None:
        self._study, self._name, self._settings = study, name, settings
        self._subject = subject = study.manifest.subjects[name]
        self.jobs: dict[str, Job] = {}
        self._labels: dict[str, str] = {}
        self._scans = {scan: self._convert_scan(scan, entry) for scan, entry in subject.mri.items()}
        self._mri = self._scans[subject.reference_name]
        self._to_reference = {
            scan: self._link_scan(scan, entry) for scan, entry in subject.mri.items()
        }
        self._slabs = {slab: self._plan_slab(slab, entry) for slab, entry in subject.slabs.items()}
        self._blocks: dict[str, tuple[Operand, str]] = {}
        for slab in subject.slabs:
            self._plan_blocks(
                slab, {n: sample for n, sample in subject.samples.items() if sample.slab == slab}
            )
        for sample_name, sample in subject.samples.items():
            self._plan_sample(sample_name, sample)

    def _add(
        self,
        path: Sequence[str],
        about: dict[str, Any],
        inputs: dict[str, Any],
        work: Callable[[Context], None],
        **links: Any,
    ) -> str:
        key = store_key(self._name, *path)
        label = " ".join(
            filter(None, [self._name, about.get("sample") or about.get("slab"), about["step"]])
        )
        if (other := self._labels.setdefault(key.casefold(), label)) != label or key in self.jobs:
            raise InputError(
                f"{self._study.document.name}: {label} and {other} would both be stored as {key}. "
                "Rename one."
            )
        self.jobs[key] = Job(
            key,
            {"subject": self._name, "label": label, "kind": "fit", **about},
            inputs,
            work,
            **links,
        )
        return key

    def _file(self, path: str | None) -> dict[str, Any] | None:
        """A file's name and fingerprint. Its folder is left out, so that a study can move."""
        if path is None:
            return None
        resolved = self._study.resolve(path)
        try:
            state = (
                read_attributes(resolved).get("histozarr", {}).get("id")
                if is_url(resolved)
                else fingerprint(Path(resolved))
            )
        except (OSError, ValueError):
            state = None  # its job reports why
        return {
            "file": path if is_url(path) else PurePosixPath(path.replace("\\", "/")).as_posix(),
            "fingerprint": state,
        }

    def _space(self, *names: str) -> str:
        return "/".join([self._name, *names])

    def _convert(
        self, path: Sequence[str], about: dict[str, Any], entry: Picture | Scan, work: Convert
    ) -> Operand:
        options = {key: value for key, value in vars(work).items() if key != "path"}
        key = self._add(
            path, {"kind": "convert", **about}, {"source": self._file(entry.path), **options}, work
        )
        mask = entry.mask and self._study.resolve(entry.mask)
        return Operand(key, PurePosixPath(work.path).name, mask, getattr(entry, "number", None))

    def _convert_scan(self, name: str, scan: Scan) -> Operand:
        work = Convert(
            self._study.resolve(scan.path), 3, kind=scan.kind, convention=scan.convention
        )
        about = {"step": f"convert {name}", "space": self._space(name), "source": work.path}
        if not scan.to_reference and name != self._subject.reference_name:
            about["same_space_as"] = self._space(scan.space or self._subject.reference_name)
        return self._convert(["images/mri", name], about, scan, work)

    def _convert_picture(
        self, path: Sequence[str], about: dict[str, Any], picture: Picture, pixel_size: Any = None
    ) -> Operand:
        compact = self._study.manifest.compact and path[0] == "images/slides"
        work = Convert(
            self._study.resolve(picture.path), 2, picture.pixel_size or pixel_size, compact=compact
        )
        return self._convert(path, about, picture, work)

    def _choices(self, *entries: Picture | Scan) -> list[Any]:
        """What a fit reads of its images' entries, besides their pixels."""
        return [[self._file(entry.mask), getattr(entry, "number", None)] for entry in entries]

    def _preset(self, preset: str, own: Any) -> tuple[Settings, dict[str, Any]]:
        settings, digest = self._settings.get(
            preset, [self._study.manifest.config, self._subject.config], own
        )
        return settings, {"preset": preset, "settings": digest}

    def _fit(
        self,
        name: str,
        about: dict[str, Any],
        preset: str,
        images: tuple[Operand | IntactPhoto, Operand],
        entries: Sequence[Picture | Scan],
        owner: Placed | Scan,
    ) -> str:
        settings, inputs = self._preset(preset, owner.config)
        where: dict[str, Any] = {}
        sides = None
        if isinstance(owner, Placed) and settings.dimensions == (2, 3):
            where = {"plane": owner.plane, "face": owner.face, "centre": owner.centre}
            sides = (
                self._subject.mri[self._subject.reference_name].hemispheres
                if settings.hemispheres.enabled
                else None
            )
        work = partial(
            _fitting.fit_images,
            *images,
            preset,
            settings,
            Hints(**where),
            sides and self._study.resolve(sides),
        )
        inputs = {
            **inputs,
            **where,
            "images": self._choices(*entries),
            "hemispheres": self._file(sides),
        }
        part = "intact" if isinstance(images[0], IntactPhoto) else ""
        return self._add(
            ["transforms", name],
            about,
            inputs,
            work,
            needs=tuple(image.key for image in images),
            part=part,
        )

    @property
    def _reference(self) -> Scan:
        return self._subject.mri[self._subject.reference_name]

    def _to_mri(self, *source: str) -> list[str]:
        return [self._space(*source), self._space(self._subject.reference_name)]

    def _link_scan(self, name: str, scan: Scan) -> str | None:
        if not scan.to_reference:
            return None
        about: dict[str, Any] = {
            "step": f"{name} to reference",
            "joins": self._to_mri(name),
            "kind": "fit" if scan.is_fitted else "import",
        }
        if scan.is_fitted:
            return self._fit(
                f"{name}_to_reference",
                about,
                "mri-to-mri",
                (self._scans[name], self._mri),
                [scan, self._reference],
                scan,
            )
        ends = [
            self._scans[link.via].key if link.via else None for link in scan.to_reference[:-1]
        ] + [self._mri.key]
        links = [
            (self._study.resolve(link.path), link.inverse, end)
            for link, end in zip(scan.to_reference, ends, strict=True)
        ]
        inputs = {
            "links": [[self._file(link.path), link.inverse, link.via] for link in scan.to_reference]
        }
        work = partial(_fitting.import_transform, self._scans[name].key, links)
        return self._add(
            ["transforms", f"{name}_to_reference"],
            about,
            inputs,
            work,
            needs=(self._scans[name].key, *filter(None, ends)),
        )

    def _plan_slab(self, name: str, slab: Slab) -> tuple[IntactPhoto, str]:
        photos = [
            self._convert_picture(
                ["images/slabs", name, str(n)],
                {"slab": name, "step": f"convert photo {n}"},
                photo,
                slab.pixel_size,
            )
            for n, photo in enumerate(slab.photos, start=1)
        ]
        settings, inputs = self._preset("slab-to-slab", slab.config)
        sites = self._add(
            ["images/slabs", name, "sites"],
            {"slab": name, "step": "sampling sites", "kind": "sites", "space": self._space(name)},
            {**inputs, "photos": self._choices(*slab.photos)},
            partial(_fitting.find_sampling_sites, photos, settings),
            needs=tuple(photo.key for photo in photos),
        )
        intact = IntactPhoto(sites, tuple(photos))
        about = {"slab": name, "step": "slab to MRI", "joins": self._to_mri(name)}
        return intact, self._fit(
            f"{name}_to_mri", about, "slab-to-mri", (intact, self._mri), [self._reference], slab
        )

    def _plan_blocks(self, slab: str, samples: dict[str, Sample]) -> None:
        intact, searches = self._slabs[slab][0], {}
        for name, sample in samples.items():
            assert sample.block_photo is not None
            about = {
                "sample": name,
                "step": "convert block photo",
                "space": self._space(name, "block"),
            }
            block = self._convert_picture(["images/blocks", name], about, sample.block_photo)
            settings, inputs = self._preset("block-to-slab", sample.config)
            work = partial(_fitting.search_block, block, intact, settings)
            inputs = {**inputs, "images": self._choices(sample.block_photo)}
            about = {"sample": name, "step": "search the slab", "kind": "search"}
            searches[name] = (
                block,
                self._add(
                    ["searches/blocks", name], about, inputs, work, needs=(block.key, intact.key)
                ),
            )
        if not searches:
            return
        work = partial(_fitting.assign_blocks, searches, intact)
        wants = tuple(key for _, key in searches.values())
        assigned = self._add(
            ["searches/slabs", slab],
            {"slab": slab, "step": "match blocks", "kind": "match"},
            {},
            work,
            needs=(intact.key,),
            wants=wants,
        )
        others = {name: other for name, (other, _) in self._slabs.items() if name != slab}
        for name, (block, search) in searches.items():
            settings = self._preset("block-to-slab", samples[name].config)[0]
            self._blocks[name] = (
                block,
                self._add(
                    ["transforms", f"{name}_block_to_slab"],
                    {
                        "sample": name,
                        "step": "block to slab",
                        "joins": [self._space(name, "block"), self._space(slab)],
                    },
                    {},
                    partial(_fitting.fit_assigned_block, block, intact, assigned, others, settings),
                    needs=(search, intact.key, assigned),
                    consults=tuple(other.key for other in others.values()),
                    part=name,
                ),
            )

    def _plan_sample(self, name: str, sample: Sample) -> None:
        slides = {
            stain: self._convert_picture(
                ["images/slides", name, stain],
                {
                    "sample": name,
                    "step": f"convert {stain}",
                    "space": self._space(name, stain),
                    "stain": stain,
                },
                picture,
            )
            for stain, picture in sample.stains.items()
        }
        guide = sample.guide_name
        to_mri = self._route_to_mri(name, sample, slides[guide])
        layers = {guide: Layer(slides[guide].key)}
        for stain in (stain for stain in slides if stain != guide):
            about: dict[str, Any] = {
                "sample": name,
                "step": f"{guide} to {stain}",
                "joins": [self._space(name, guide), self._space(name, stain)],
            }
            entries = [sample.stains[guide], sample.stains[stain]]
            fit = self._fit(
                f"{name}_{guide}_to_{stain}",
                about,
                "stain-to-stain",
                (slides[guide], slides[stain]),
                entries,
                sample,
            )
            layers[stain] = Layer(slides[stain].key, forward=fit)
        for scan, entry in self._subject.mri.items():
            if entry.in_stack:
                layers[scan] = Layer(
                    self._scans[scan].key,
                    forward=to_mri,
                    back=self._to_reference[entry.space or scan],
                )
        chosen = {stain: slide for stain, slide in slides.items() if slide.mask or slide.number}
        pixel = self._study.manifest.stack_pixel_size
        names = {
            "subject": self._name,
            "sample": name,
            "guide": guide,
            "reference": self._subject.reference_name,
        }
        about = {
            "sample": name,
            "step": "stack",
            "kind": "stack",
            "in_slab": sample.slab,
            "metadata": {**self._subject.metadata, **sample.metadata},
        }
        needs = (slides[guide].key, self._mri.key, to_mri)
        wants = tuple(
            dict.fromkeys(
                key for layer in layers.values() for key in layer.keys if key not in needs
            )
        )
        inputs = {
            **names,
            "layers": {n: layer.keys for n, layer in layers.items()},
            "pixel_size": pixel,
        }
        self._add(
            ["stacks", name],
            about,
            inputs,
            partial(write_stack, names, layers, chosen, to_mri, self._mri.key, pixel),
            needs=needs,
            wants=wants,
        )

    def _route_to_mri(self, name: str, sample: Sample, section: Operand) -> str:
        guide = sample.stains[sample.guide_name]
        about = {
            "sample": name,
            "step": "section to MRI",
            "joins": self._to_mri(name, sample.guide_name),
        }
        if sample.slab is None or sample.block_photo is None:
            return self._fit(
                f"{name}_to_mri",
                about,
                "section-to-mri",
                (section, self._mri),
                [guide, self._reference],
                sample,
            )
        block, to_slab = self._blocks[name]
        first = {
            "sample": name,
            "step": "section to block",
            "joins": [self._space(name, sample.guide_name), self._space(name, "block")],
        }
        to_block = self._fit(
            f"{name}_to_block",
            first,
            "section-to-block",
            (section, block),
            [guide, sample.block_photo],
            sample,
        )
        route = (to_block, to_slab, self._slabs[sample.slab][1])
        settings, inputs = self._preset("refine-to-mri", sample.config)
        work = partial(_fitting.refine_route, section, self._mri, route, settings)
        inputs = {**inputs, "images": self._choices(guide, self._reference)}
        return self._add(
            ["transforms", f"{name}_to_mri"],
            about,
            inputs,
            work,
            needs=(section.key, self._mri.key, *route),
        )
