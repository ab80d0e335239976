"""The jobs of the photo route."""

from functools import partial
from typing import Any

from histozarr.study import _fitting
from histozarr.study._fitting import IntactPhoto
from histozarr.study._manifest import Sample, Slab
from histozarr.study._planner import Planner
from histozarr.study._sources import Operand


class PhotoPlan:
    """Adds the jobs of slabs and block photos at once, and each section's on request."""

    def __init__(self, planner: Planner) -> None:
        self._plan, subject = planner, planner.subject
        self._slabs = {name: self._plan_slab(name, slab) for name, slab in subject.slabs.items()}
        self._blocks: dict[str, tuple[Operand, str]] = {}
        for slab in subject.slabs:
            if samples := {
                n: sample for n, sample in subject.samples.items() if sample.slab == slab
            }:
                self._plan_blocks(slab, samples)

    def route(self, name: str, section: Operand, store: str, about: dict[str, Any]) -> str:
        """A sample's guide onto its block, and the whole route refined."""
        plan, sample = self._plan, self._plan.subject.samples[name]
        block, to_slab = self._blocks[name]
        joins = [plan.space(name, sample.guide_name), plan.space(name, "block")]
        first = {"sample": name, "step": "section to block", "joins": joins}
        entries = sample.stains[sample.guide_name], sample
        to_block = plan.fit(
            f"{name}_to_block", first, "section-to-block", (section, block), sample.config, *entries
        )
        route = (to_block, to_slab, self._slabs[str(sample.slab)][1])
        settings, inputs = plan.preset("refine-to-mri", sample.config)
        return plan.add(
            ["transforms", store],
            about,
            {**inputs, "images": plan.choices(section, plan.mri)},
            partial(_fitting.refine_route, section, plan.mri, route, settings),
            needs=(section.key, plan.mri.key, *route),
            accepted=sample.is_accepted,
        )

    def _plan_slab(self, name: str, slab: Slab) -> tuple[IntactPhoto, str]:
        plan = self._plan
        photos = [
            plan.convert_picture(
                ["images/slabs", name, str(n)],
                {"slab": name, "step": f"convert photo {n}"},
                photo,
                slab,
            )
            for n, photo in enumerate(slab.photos, start=1)
        ]
        settings, inputs = plan.preset("slab-to-slab", slab.config)
        sites = plan.add(
            ["images/slabs", name, "sites"],
            {"slab": name, "step": "sampling sites", "kind": "sites", "space": plan.space(name)},
            {**inputs, "photos": plan.choices(*photos)},
            partial(_fitting.find_sampling_sites, photos, settings),
            needs=tuple(photo.key for photo in photos),
            accepted=slab.accept,
        )
        intact = IntactPhoto(sites, tuple(photos))
        about = {"slab": name, "step": "slab to MRI", "joins": plan.to_mri(name)}
        return intact, plan.fit(
            f"{name}_to_mri", about, "slab-to-mri", (intact, plan.mri), slab.config, slab
        )

    def _plan_blocks(self, slab: str, samples: dict[str, Sample]) -> None:
        plan, intact, searches, how = self._plan, self._slabs[slab][0], {}, {}
        for name, sample in samples.items():
            assert sample.block_photo is not None
            about = {
                "sample": name,
                "step": "convert block photo",
                "space": plan.space(name, "block"),
            }
            block = plan.convert_picture(["images/blocks", name], about, sample.block_photo)
            settings, inputs = plan.preset("block-to-slab", sample.config)
            advice, said = plan.advice(sample.block_photo)
            how[name] = settings, advice, sample.accept or sample.block_photo.accept
            search = plan.add(
                ["searches/blocks", name],
                {"sample": name, "step": "search the slab", "kind": "search"},
                {**inputs, **said, "images": plan.choices(block)},
                partial(_fitting.search_block, block, intact, settings, advice),
                needs=(block.key, intact.key),
            )
            searches[name] = block, search
        assigned = plan.add(
            ["searches/slabs", slab],
            {"slab": slab, "step": "match blocks", "kind": "match"},
            {},
            partial(_fitting.assign_blocks, searches, intact),
            needs=(intact.key,),
            wants=tuple(key for _, key in searches.values()),
        )
        others = {name: other for name, (other, _) in self._slabs.items() if name != slab}
        for name, (block, search) in searches.items():
            settings, advice, accepted = how[name]
            joins = [plan.space(name, "block"), plan.space(slab)]
            to_slab = plan.add(
                ["transforms", f"{name}_block_to_slab"],
                {"sample": name, "step": "block to slab", "joins": joins},
                {},
                partial(
                    _fitting.fit_assigned_block, block, intact, assigned, others, settings, advice
                ),
                needs=(search, intact.key, assigned),
                consults=tuple(other.key for other in others.values()),
                part=name,
                accepted=accepted,
            )
            self._blocks[name] = block, to_slab
