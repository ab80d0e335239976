"""A subject's blocks, placed together, and the sections that were cut from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from histozarr.formats._opening import open_image
from histozarr.formats._transform_files import open_transform
from histozarr.methods._fit import no_better_than, open_fit
from histozarr.methods._mosaic import block_sections, joint_placement
from histozarr.methods._pairwise.hemispheres import one_hemisphere
from histozarr.study._jobs.context import Context
from histozarr.study._jobs.job import OPTIONAL, About, Job, Ref
from histozarr.study._steps.block_starts import plan_starts
from histozarr.study._steps.blocks import StoredBlock, plan_block
from histozarr.study._steps.operands import Advice, Converted, Preset, readable
from histozarr.study._steps.planner import Planner
from histozarr.study._steps.saving import save_converted, save_fit, save_parts
from histozarr.tissue._brains import prepare_mri
from histozarr.transforms._linear import Affine


@dataclass(frozen=True, kw_only=True)
class PrepareMri(Job):
    """Stores the reference without its bias field, and with nothing outside the brain."""

    role = "convert"

    mri: Converted
    hemisphere: str | None

    def run(self, context: Context) -> None:
        mask = open_image(self.mri.mask.path, kind="labels") if self.mri.mask else None
        if self.hemisphere:
            mask = one_hemisphere(self.mri.grey(context), self.hemisphere).given_mask
        prepared = prepare_mri(self.mri.image(context), mask)
        save_converted(prepared.corrected, context, context.record())


@dataclass(frozen=True, kw_only=True)
class PlaceBlocks(Job):
    """Stores the pose of each block that has a start, after each level of the hierarchy."""

    blocks: Mapping[str, StoredBlock] = field(metadata=OPTIONAL)
    starts: Mapping[str, Ref] = field(metadata=OPTIONAL)
    groups: Mapping[str, tuple[str, int | None]]
    mri: Converted
    preset: Preset

    def run(self, context: Context) -> None:
        pieces = {}
        doubts: dict[str, list[str]] = {}
        for name, block in readable(self.blocks, context, lambda b: b.read(context)).items():
            pose, doubts[name] = np.linalg.inv(block.to_frame.matrix), []
            if name in self.starts:
                if not context.succeeded(self.starts[name]):
                    continue
                pose, doubts[name] = context.notes(self.starts[name])
            structure, slab = self.groups[name]
            group = name if slab is None else slab
            pieces[name] = joint_placement.Piece(block, np.array(pose), structure, group)
        histories = joint_placement.place_blocks(
            list(pieces.values()), self.mri.grey(context), self.preset.settings
        )
        parts = {
            name: [[[step, pose.tolist()] for step, pose in history.items()], doubts[name]]
            for name, history in zip(pieces, histories, strict=True)
        }
        save_parts(context, parts)


@dataclass(frozen=True, kw_only=True)
class JudgeBlock(Job):
    """Stores a placed block's fit."""

    role = "fit"

    block: StoredBlock
    start: Ref | None
    poses: Ref
    mri: Converted
    preset: Preset

    def run(self, context: Context) -> None:
        volume = self.block.read(context)
        history, doubts = context.notes(self.poses)
        poses = {step: np.array(pose) for step, pose in history}
        mri = self.mri.grey(context)
        fit = joint_placement.judged_block(volume, mri, poses, self.preset.settings, doubts)
        save_fit(no_better_than(fit, context.inherited([self.block.result.key])), context)


@dataclass(frozen=True, kw_only=True)
class FitInBlock(Job):
    """Fits the section that lies `depth` sections of some `thickness`, or else slices, deep."""

    role = "fit"
    is_correctable = True

    section: Converted
    block: StoredBlock
    placed: Ref
    depth: int
    thickness: float | None
    mri: Converted
    preset: Preset
    advice: Advice

    def run(self, context: Context) -> None:
        block, section = self.block.read(context), self.section.grey(context)
        mri, placed = self.mri.grey(context), open_transform(context.location(self.placed))
        (pose,) = block.to_frame.inverse().then(placed).merged()
        assert isinstance(pose, Affine)
        depth = self.depth * (self.thickness or block.slice_thickness)
        # Its block says where it lies.
        hints = replace(self.corrected(self.advice.hints(section, mri)), centre=None, initial=None)
        fit = block_sections.fit_in_block(
            section, block, pose, depth, mri, self.preset.settings, hints
        )
        fit = block_sections.with_error_of_block(fit, open_fit(context.location(self.placed)))
        save_fit(no_better_than(fit, context.inherited([self.placed.key])), context)


def plan_mosaic(
    plan: Planner, guides: Mapping[str, Converted], abouts: Mapping[str, About]
) -> dict[str, Ref]:
    """The fits of all the blocks; and of each sample that was cut from one, which are returned."""
    subject, reference = plan.subject, plan.subject.reference_name
    about = plan.about(["images/prepared", reference], f"prepare {reference}")
    prepared = plan.add(PrepareMri(about=about, mri=plan.mri, hemisphere=subject.hemisphere))
    mri = Converted(prepared, plan.mri.name, ignore=plan.mri.ignore)
    blocks = {name: plan_block(plan, name) for name in subject.blocks}
    starts: dict[str, Ref] = {}
    for structure in subject.dissection:
        starts |= plan_starts(plan, structure, blocks, mri)
    joint = PlaceBlocks(
        about=plan.about(["searches", "mosaic"], "place the blocks", volume="mosaic"),
        blocks=blocks,
        starts=starts,
        groups={name: (b.structure, b.slab_number) for name, b in subject.blocks.items()},
        mri=mri,
        preset=plan.mri_preset(joint_placement.PRESET),
    )
    poses, placed, fits = plan.add(joint), {}, {}
    for name, block in blocks.items():
        path = ["transforms", f"{name}_to_mri"]
        judged = JudgeBlock(
            about=plan.about(path, "block to MRI", block=name, joins=plan.to_mri(name)),
            block=block,
            start=starts.get(name),
            poses=poses.only(name),
            mri=mri,
            preset=joint.preset,
            accepted=subject.blocks[name].accept,
        )
        placed[name] = plan.add(judged)
    for name, sample in subject.samples.items():
        if sample.block is not None and sample.section_number is not None:
            job = FitInBlock(
                about=abouts[name],
                section=guides[name],
                block=blocks[sample.block],
                placed=placed[sample.block],
                depth=sample.section_number - blocks[sample.block].first_number,
                thickness=subject.blocks[sample.block].section_thickness,
                mri=mri,
                preset=plan.mri_preset(block_sections.PRESET, sample.config),
                advice=plan.advice(sample.stains[sample.guide_name], sample),
                accepted=sample.is_accepted,
            )
            fits[name] = plan.add(job)
    return fits
