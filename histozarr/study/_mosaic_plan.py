"""The jobs that place a subject's blocks."""

from functools import partial
from pathlib import Path
from typing import Any

from histozarr._errors import InputError
from histozarr.formats._patterns import numbered_files
from histozarr.methods import _block_sections, _dissection, _mosaic, _series
from histozarr.methods._starts import Hints
from histozarr.study import _mosaic_work
from histozarr.study._manifest import Block, Structure
from histozarr.study._mosaic_work import Stacked
from histozarr.study._planner import Planner, given
from histozarr.study._sources import Convert, Operand


class MosaicPlan:
    """Adds the jobs of all the blocks at once, and each section's on request."""

    def __init__(self, planner: Planner) -> None:
        self._plan, subject = planner, planner.subject
        if not subject.blocks:
            return
        plan, reference = planner, subject.reference_name
        key = plan.add(
            ["images/prepared", reference],
            {"step": f"prepare {reference}", "kind": "convert"},
            {"images": plan.choices(plan.mri), "hemisphere": subject.hemisphere},
            partial(_mosaic_work.prepare, plan.mri, subject.hemisphere),
            needs=(plan.mri.key,),
        )
        self._mri = Operand(key, plan.mri.name, ignore=plan.mri.ignore)
        self._first_numbers: dict[str, int] = {}
        self._read: dict[str, dict[str, Any]] = {}
        self._blocks = {name: self._stack(name, block) for name, block in subject.blocks.items()}
        starts: dict[str, str] = {}
        for name, structure in subject.dissection.items():
            starts |= self._dissect(name, structure)
        settings, inputs = plan.preset(_mosaic.PRESET)
        groups = {
            name: [block.structure, block.slab_number] for name, block in subject.blocks.items()
        }
        joint = plan.add(
            ["searches", "mosaic"],
            {"volume": "mosaic", "step": "place the blocks", "kind": "search"},
            {**inputs, "groups": groups, "blocks": self._read},
            partial(_mosaic_work.place, self._blocks, groups, starts, self._mri, settings),
            needs=(key,),
            wants=(
                *(block.key for block in self._blocks.values()),
                *dict.fromkeys(starts.values()),
            ),
        )
        self._fits = {
            name: plan.add(
                ["transforms", f"{name}_to_mri"],
                {"block": name, "step": "block to MRI", "joins": plan.to_mri(name)},
                self._read[name],
                partial(_mosaic_work.judge, block, joint, self._mri, settings),
                needs=(block.key, key, *filter(None, [starts.get(name)]), joint),
                part=name,
                accepted=subject.blocks[name].accept,
            )
            for name, block in self._blocks.items()
        }

    def route(self, name: str, section: Operand, store: str, about: dict[str, Any]) -> str:
        """A sample's guide, onto the MRI's plane at its depth in its block."""
        plan, sample = self._plan, self._plan.subject.samples[name]
        assert sample.block is not None and sample.section_number is not None
        block, placed = self._blocks[sample.block], self._fits[sample.block]
        settings, inputs = plan.preset(_block_sections.PRESET, sample.config)
        advice, said = plan.advice(sample.stains[sample.guide_name], sample)
        depth = (
            sample.section_number - self._first_numbers[sample.block],
            plan.subject.blocks[sample.block].section_thickness,
        )
        return plan.add(
            ["transforms", store],
            about,
            {**inputs, **said, "depth": depth, "images": plan.choices(section)},
            partial(
                _mosaic_work.fit_section, section, block, placed, depth, self._mri, settings, advice
            ),
            needs=(section.key, self._mri.key, placed),
            accepted=sample.is_accepted,
        )

    def _stack(self, name: str, block: Block) -> Stacked:
        plan, path = self._plan, ["images/blocks", name]
        about = {
            "block": name,
            "step": "convert",
            "kind": "convert",
            "space": plan.space(name),
            "ndim": 3,
        }
        examples, files = plan.examples("blockface")
        self._read[name], self._first_numbers[name] = (
            given(mask=plan.file(block.mask), examples=files),
            1,
        )
        if block.volume is not None:
            key = plan.convert(
                path, about, block.volume, Convert(plan.study.resolve(block.volume), 3)
            ).key
            return Stacked(key, name, plan.path(block.mask), examples, None)
        pattern = plan.study.resolve(str(block.photos))
        try:
            frames = numbered_files(pattern)
        except InputError:  # its job reports why
            frames = {}
        self._first_numbers[name] = min(frames, default=1)
        calibration, inputs = plan.calibration(block.calibration)
        inputs |= {
            "photos": {
                Path(file).name: (plan.file(file) or {})["fingerprint"] for file in frames.values()
            },
            "thickness": block.section_thickness,
            "pixel_size": block.pixel_size,
        }
        work = partial(
            _mosaic_work.stack_photos,
            pattern,
            block.section_thickness,
            block.pixel_size,
            calibration,
        )
        key = plan.add(
            path, {**about, "step": "stack the photos"}, inputs, work, accepted=block.accept
        )
        return Stacked(key, name, plan.path(block.mask), examples, 2)

    def _dissect(self, name: str, structure: Structure) -> dict[str, str]:
        """Returns, for each block of photos, the job that gives its start."""
        plan = self._plan
        photos = {
            (number, side): plan.convert_picture(
                ["images/dissection", name, str(number), side],
                {"slab": f"{name} {number}", "step": f"convert the {side} photo"},
                picture,
                structure,
            )
            for number, faces in structure.slabs.items()
            for side, picture in vars(faces).items()
            if picture
        }
        whole = {side: photo for side, photo in photos.items() if side[1] != "blocked"}
        series, inputs = plan.preset(_series.PRESET)
        settings, linear = plan.preset(_dissection.PRESET)
        where: dict[str, Any] = {
            "plane": structure.plane or _dissection.PLANES[name],
            "centre": structure.centre,
        }
        cuts = plan.add(
            ["searches/dissection", name, "cuts"],
            {"slab": name, "step": "place the slabs", "kind": "search"},
            {
                **inputs,
                **where,
                "facing": linear,
                "thickness": structure.thickness,
                "images": plan.choices(*whole.values()),
            },
            partial(
                _mosaic_work.place_slabs,
                whole,
                structure.thickness,
                self._mri,
                Hints(**where),
                series,
                settings,
            ),
            needs=(self._mri.key,),
            wants=tuple(photo.key for photo in whole.values()),
        )
        starts: dict[str, str] = {}
        for number in structure.slabs:
            entries = {
                block_name: block
                for block_name, block in plan.subject.blocks.items()
                if block.photos and (block.structure, block.slab_number) == (name, number)
            }
            if not entries:
                continue
            own = {side: photo for (slab, side), photo in photos.items() if slab == number}
            blocks = {block_name: self._blocks[block_name] for block_name in entries}
            pieces = {
                block_name: block.piece for block_name, block in entries.items() if block.piece
            }
            key = plan.add(
                ["searches/dissection", name, str(number)],
                {"slab": f"{name} {number}", "step": "pieces", "kind": "sites"},
                {
                    **linear,
                    "pieces": pieces,
                    "blocks": {n: self._read[n] for n in blocks},
                    "images": plan.choices(*own.values()),
                },
                partial(_mosaic_work.find_starts, blocks, pieces, own, number, cuts, settings),
                needs=(cuts, *(photo.key for side, photo in own.items() if side == "blocked")),
                wants=(
                    *(photo.key for photo in own.values()),
                    *(block.key for block in blocks.values()),
                ),
            )
            starts |= dict.fromkeys(blocks, key)
        return starts
