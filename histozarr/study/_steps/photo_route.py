"""A section through its block's photo and its slab's."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from histozarr._errors import InputError
from histozarr.formats._opening import open_image
from histozarr.images._image import pixels_of, pyramid_of
from histozarr.images._thumbnails import thumbnail
from histozarr.methods._fit import error_along, no_better_than, open_fit
from histozarr.methods._pairwise.pairs import fit_pair
from histozarr.methods._pairwise.starts import Hints
from histozarr.methods._photo_route import matching
from histozarr.methods._photo_route.sites import sites_between
from histozarr.methods._presets import load_settings
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._verdicts import doubting
from histozarr.report._pictures import encode, numbered_picture
from histozarr.study._jobs.context import Context, Facts
from histozarr.study._jobs.job import CONSULTED, OPTIONAL, About, Job, Ref, digest_of
from histozarr.study._steps.convert import convert_picture
from histozarr.study._steps.operands import SEE_SLABS, Advice, Converted, IntactPhoto, Preset
from histozarr.study._steps.pairwise import FitPair
from histozarr.study._steps.planner import Planner
from histozarr.study._steps.saving import save_converted, save_fit, save_notes, save_parts
from histozarr.tissue._photos import number_slabs
from histozarr.transforms._base import Chain
from histozarr.transforms._linear import Affine


@dataclass(frozen=True, kw_only=True)
class FindSites(Job):
    """Orders a slab's photos, and stores its sampling sites as a label image."""

    role = "sites"

    photos: Sequence[Converted]
    preset: Preset

    def run(self, context: Context) -> None:
        images = [photo.grey(context, photo=True) for photo in self.photos]
        sites = sites_between(images, self.preset.settings)
        intact, labels = self.photos[sites.order[0]], pixels_of(sites.labels)
        _check_single_slab(images[sites.order[0]])
        picture = numbered_picture(
            *thumbnail(pyramid_of(intact.image(context))), labels.read_all()[0], labels.grid
        )
        facts = Facts(
            step=self.about.step,
            intact=sites.order[0],
            intact_image=intact.result.key,
            order=[self.photos[n].name for n in sites.order],
        )
        # The slab's own fit reads only the intact photo, so a new cut-out photo does not redo it.
        state = [context.upstream[intact.result.key].digest, self.inputs["photos"][sites.order[0]]]
        record = context.record(doubting(sites.reasons), facts, {"intact": digest_of(state)})
        save_converted(sites.labels, context, record, {"sites.jpg": encode(picture)})


def _check_single_slab(photo: Greyscale) -> None:
    areas = np.bincount(number_slabs(photo.tissue.mask).ravel())[1:]
    if photo.given_mask is None and (areas > 0.4 * areas.max(initial=0)).sum() > 3:
        raise InputError(
            f"{photo.name}: shows {len(areas)} slabs. Choose one with `number`; {SEE_SLABS}"
        )


@dataclass(frozen=True, kw_only=True)
class SearchSlab(Job):
    """Stores the places where a block might lie."""

    block: Converted
    slab: IntactPhoto
    sites: Ref
    preset: Preset
    advice: Advice

    def run(self, context: Context) -> None:
        block, slab = self.block.grey(context, photo=True), self.slab.grey(context)
        sites, hints = open_image(context.location(self.sites)), self.advice.hints(block, slab)
        options = matching.options_for(block, slab, sites, self.preset.settings, hints)
        save_notes(context, [[o.pose.matrix.tolist(), o.similarity, o.site] for o in options])


@dataclass(frozen=True, kw_only=True)
class AssignBlocks(Job):
    """Stores the place of each of a slab's blocks whose search succeeded."""

    blocks: Mapping[str, tuple[Converted, Ref]] = field(metadata=OPTIONAL)
    sites: Ref

    def run(self, context: Context) -> None:
        images, options = {}, {}
        for name, (block, search) in self.blocks.items():
            if context.succeeded(search):
                images[name] = block.grey(context, photo=True)
                options[name] = [
                    matching.Option(Affine(matrix), similarity, site)
                    for matrix, similarity, site in context.notes(search)
                ]
        assigned = matching.assign(images, options, open_image(context.location(self.sites)))
        parts = {
            name: [each.site, [pose.matrix.tolist() for pose in each.poses], each.doubts]
            for name, each in assigned.items()
        }
        save_parts(context, parts)


@dataclass(frozen=True, kw_only=True)
class FitBlock(Job):
    """Fits a block at its place. If that is not convincing, it tries the subject's other slabs."""

    role = "fit"
    is_correctable = True

    block: Converted
    slab: IntactPhoto
    search: Ref
    assignment: Ref
    others: Mapping[str, IntactPhoto] = field(metadata=CONSULTED)
    preset: Preset
    advice: Advice

    def run(self, context: Context) -> None:
        site, poses, doubts = context.notes(self.assignment)
        block, slab = self.block.grey(context, photo=True), self.slab.grey(context)
        assignment = matching.Assignment(site, [Affine(pose) for pose in poses], doubts)
        settings = self.preset.settings
        hints = self.corrected(self.advice.hints(block, slab))
        if self.correction:
            return save_fit(fit_pair(block, slab, self.preset.name, settings, hints), context)
        fit = matching.fit_block(block, slab, assignment, settings, hints)
        doubts = matching.doubts_about_slab(fit, block, self._other_slabs(context), settings)
        save_fit(no_better_than(fit, doubting(doubts)), context, Facts(site=site))

    def _other_slabs(self, context: Context) -> Iterator[tuple[str, Greyscale]]:
        for name, slab in self.others.items():
            with contextlib.suppress(InputError):  # that slab's own jobs report it
                if context.succeeded(slab.result):
                    yield name, slab.grey(context)

    @property
    def inputs(self) -> dict[str, object]:
        """A new slab is no reason to fit a block again."""
        return {key: value for key, value in super().inputs.items() if key != "others"}


@dataclass(frozen=True, kw_only=True)
class RefineRoute(Job):
    """Joins a section's steps and refines the whole. It is no better than the worst of them.

    A section that the user has corrected in the MRI leaves its photos, and is fitted directly.
    """

    role = "fit"
    is_correctable = True

    section: Converted
    mri: Converted
    route: Sequence[Ref]
    preset: Preset

    def run(self, context: Context) -> None:
        route = [open_fit(context.location(each)) for each in self.route]
        initial = Chain(fit.transform for fit in route)
        hints = Hints(initial=initial, initial_error=partial(error_along, route))
        section, mri = self.section.grey(context), self.mri.grey(context)
        if self.correction:
            hints = self.corrected(Hints(centre=initial(section.centre)))
            direct = load_settings("section-to-mri", template=self.preset.settings.template)
            return save_fit(fit_pair(section, mri, "section-to-mri", direct, hints), context)
        fit = fit_pair(section, mri, self.preset.name, self.preset.settings, hints)
        save_fit(no_better_than(fit, context.inherited([each.key for each in self.route])), context)


def plan_slab(plan: Planner, name: str) -> IntactPhoto:
    """A slab's photos and its sites."""
    slab, photos = plan.subject.slabs[name], []
    for number, photo in enumerate(slab.photos, start=1):
        about = plan.about(
            ["images/slabs", name, str(number)], f"convert photo {number}", slab=name
        )
        photos.append(convert_picture(plan, about, photo, slab))
    job = FindSites(
        about=plan.about(
            ["images/slabs", name, "sites"], "sampling sites", slab=name, space=plan.space(name)
        ),
        photos=photos,
        preset=plan.preset("slab-to-slab", slab.config),
        accepted=slab.accept,
    )
    return IntactPhoto(plan.add(job).only("intact"), tuple(photos))


def plan_blocks(
    plan: Planner, slab: str, slabs: Mapping[str, IntactPhoto]
) -> dict[str, tuple[Converted, Ref]]:
    """For each sample of one slab: its block's photo, and that photo's fit into the slab."""
    sites, searches = slabs[slab].result.only(""), {}
    for name, sample in plan.subject.samples.items():
        if sample.slab == slab and sample.block_photo:
            space = plan.space(name, "block")
            about = plan.about(
                ["images/blocks", name], "convert block photo", sample=name, space=space
            )
            searches[name] = SearchSlab(
                about=plan.about(["searches/blocks", name], "search the slab", sample=name),
                block=convert_picture(plan, about, sample.block_photo),
                slab=slabs[slab],
                sites=sites,
                preset=plan.preset(matching.PRESET, sample.config),
                advice=plan.advice(sample.block_photo),
                accepted=sample.accept or sample.block_photo.accept,
            )
    if not searches:
        return {}
    blocks = {name: (search.block, plan.add(search)) for name, search in searches.items()}
    about = plan.about(["searches/slabs", slab], "match blocks", slab=slab)
    assigned = plan.add(AssignBlocks(about=about, blocks=blocks, sites=sites))
    fits = {}
    for name, search in searches.items():
        joins = plan.space(name, "block"), plan.space(slab)
        job = FitBlock(
            about=plan.about(
                ["transforms", f"{name}_block_to_slab"], "block to slab", sample=name, joins=joins
            ),
            block=search.block,
            slab=search.slab,
            search=blocks[name][1],
            assignment=assigned.only(name),
            others={other: photo for other, photo in slabs.items() if other != slab},
            preset=search.preset,
            advice=search.advice,
            accepted=search.accepted,
        )
        fits[name] = search.block, plan.add(job)
    return fits


def plan_route(
    plan: Planner, about: About, section: Converted, block: Converted, onwards: Sequence[Ref]
) -> Ref:
    """A sample's guide onto its block; then that and the fits `onwards`, refined as a whole."""
    name = str(about.sample)
    sample = plan.subject.samples[name]
    joins = plan.space(name, sample.guide_name), plan.space(name, "block")
    to_block = FitPair(
        about=plan.about(
            ["transforms", f"{name}_to_block"], "section to block", sample=name, joins=joins
        ),
        source=section,
        target=block,
        preset=plan.preset("section-to-block", sample.config),
        advice=plan.advice(sample.stains[sample.guide_name], sample),
        accepted=sample.is_accepted,
    )
    job = RefineRoute(
        about=about,
        section=section,
        mri=plan.mri,
        route=[plan.add(to_block), *onwards],
        preset=plan.mri_preset("refine-to-mri", sample.config),
        accepted=sample.is_accepted,
    )
    return plan.add(job)
