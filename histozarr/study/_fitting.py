"""The work of the jobs that register. Each runs on a worker and writes one store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from histozarr._errors import InputError
from histozarr.formats._notes import read_notes
from histozarr.formats._opening import open_image
from histozarr.formats._transform_files import open_transform
from histozarr.formats._transform_store import write_transform_store
from histozarr.images._image import Image
from histozarr.images._thumbnails import thumbnail
from histozarr.methods._fit import Fit
from histozarr.methods._matching import Assignment, Option, assign, fit_block, options_for
from histozarr.methods._register import fit_pair
from histozarr.methods._sites import sites_between
from histozarr.methods._starts import Hints
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._settings import Settings
from histozarr.report._pictures import encode, numbered_picture
from histozarr.study._advice import Advice
from histozarr.study._jobs import Context, digest_of
from histozarr.study._saving import no_better_than, save_converted, save_fit, save_notes
from histozarr.study._sources import Operand, check_single_slab
from histozarr.transforms._base import Chain
from histozarr.transforms._linear import Affine


@dataclass(frozen=True)
class IntactPhoto:
    """Whichever of a slab's photos its sites job, under `key`, found to be the intact one."""

    key: str
    photos: tuple[Operand, ...]

    def grey(self, context: Context, photo: bool = True) -> Greyscale:
        """The photo, prepared for a fit."""
        return self.photos[context.upstream[self.key].facts["intact"]].grey(context, photo)


def fit_images(
    source: Operand | IntactPhoto,
    target: Operand,
    preset: str,
    settings: Settings,
    advice: Advice,
    context: Context,
) -> None:
    """Any plain fit."""
    images = (
        source.grey(context, "source" in settings.photos),
        target.grey(context, "target" in settings.photos),
    )
    save_fit(fit_pair(*images, preset, settings, advice.hints(*images)), context)


def find_sampling_sites(photos: Sequence[Operand], settings: Settings, context: Context) -> None:
    """Order a slab's photos and store its sites as a label image."""
    images = [photo.grey(context, photo=True) for photo in photos]
    sites = sites_between(images, settings)
    intact = sites.order[0]
    check_single_slab(images[intact])
    labels = sites.labels._pyramid[0]
    picture = numbered_picture(
        *thumbnail(photos[intact].image(context)._pyramid), labels.read_all()[0], labels.grid
    )
    facts = {
        "intact": intact,
        "intact_image": photos[intact].key,
        "order": [photos[n].name for n in sites.order],
        "step": "sampling sites",
    }
    # The slab's own fit reads only the intact photo, so a new cut-out photo does not redo it.
    parts = {
        "intact": digest_of(
            [context.upstream[photos[intact].key].digest, context.job.inputs["photos"][intact]]
        )
    }
    save_converted(
        sites.labels,
        context,
        sites.reasons,
        {"sites.jpg": encode(picture)},
        facts=facts,
        parts=parts,
    )


def search_block(
    block: Operand, slab: IntactPhoto, settings: Settings, advice: Advice, context: Context
) -> None:
    """Store the places where a block might lie."""
    sites = open_image(context.location(slab.key))
    images = block.grey(context, photo=True), slab.grey(context)
    options = options_for(*images, sites, settings, advice.hints(*images))
    save_notes(
        context,
        [[option.pose.matrix.tolist(), option.similarity, option.site] for option in options],
    )


def assign_blocks(
    blocks: Mapping[str, tuple[Operand, str]], slab: IntactPhoto, context: Context
) -> None:
    """Store the place of each block whose search, under the key beside it, succeeded."""
    found = {name: pair for name, pair in blocks.items() if context.succeeded(pair[1])}
    options = {
        name: [
            Option(Affine(matrix), similarity, site)
            for matrix, similarity, site in read_notes(context.location(key))
        ]
        for name, (_, key) in found.items()
    }
    images = {name: block.grey(context, photo=True) for name, (block, _) in found.items()}
    assigned = assign(images, options, open_image(context.location(slab.key)))
    notes = {
        name: [a.site, [pose.matrix.tolist() for pose in a.poses], a.doubts]
        for name, a in assigned.items()
    }
    save_notes(context, notes, parts={name: digest_of(note) for name, note in notes.items()})


def fit_assigned_block(
    block: Operand,
    slab: IntactPhoto,
    assignments: str,
    others: Mapping[str, IntactPhoto],
    settings: Settings,
    advice: Advice,
    context: Context,
) -> None:
    """Fit a block at its place. If that is not convincing, try the subject's other slabs."""
    site, poses, doubts = read_notes(context.location(assignments), context.job.part)
    source = block.grey(context, photo=True)
    fit = fit_block(
        source,
        slab.grey(context),
        Assignment(site, [Affine(p) for p in poses], doubts),
        settings,
        advice.hints(source, slab.grey(context)),
    )
    if fit.mirrored and fit.verdict == "good" and settings.search.mirror == "both":
        fit = fit._doubted(
            [
                "It matches its slab only as a mirror image. "
                "Check that both photos show the same face."
            ]
        )
    elif fit.verdict != "good" and fit.evidence:
        rivals = {
            name: _try_slab(source, other, settings, context) for name, other in others.items()
        }
        better = {
            name: rival for name, rival in rivals.items() if rival and rival.verdict == "good"
        }
        best = max(better, key=lambda name: better[name].evidence["similarity"], default=None)
        if best is not None and better[best].evidence["similarity"] > fit.evidence["similarity"]:
            mend = (
                "as a mirror image: it was probably photographed on its other face"
                if better[best].mirrored
                else f"as it is: set `slab: {best}`"
            )
            fit = fit._doubted([f"It fits {best} better, {mend}."])
    save_fit(fit, context, site=site)


def _try_slab(
    block: Greyscale, slab: IntactPhoto, settings: Settings, context: Context
) -> Fit | None:
    try:
        return (
            fit_pair(block, slab.grey(context), "block-to-slab", settings, Hints())
            if context.succeeded(slab.key)
            else None
        )
    except InputError:  # that slab's own jobs report it
        return None


def refine_route(
    section: Operand, mri: Operand, route: Sequence[str], settings: Settings, context: Context
) -> None:
    """Join a section's steps and refine the whole. It is no better than the worst of them."""
    initial = Chain(open_transform(context.location(key)) for key in route)
    fit = fit_pair(
        section.grey(context), mri.grey(context), "refine-to-mri", settings, Hints(initial=initial)
    )
    save_fit(no_better_than(fit, context, route), context)


def import_transform(
    scan: str, links: Sequence[tuple[str, bool, str | None]], context: Context
) -> None:
    """Store a map's transform files. Each comes with the key of the image that it leads to."""
    keys = [scan, *(link[2] for link in links)]
    images = [open_image(context.location(key)) if key else None for key in keys]
    chain = join_links([link[:2] for link in links], images)
    source, target = (open_image(context.location(str(key))).grid for key in (scan, keys[-1]))
    record = {"source_grid": source, "target_grid": target, **context.record()}
    write_transform_store(context.destination, chain, source, record)


def join_links(links: Sequence[tuple[str, bool]], images: Sequence[Image | None]) -> Chain:
    """Open transform files, each perhaps inverted, between the images known on their way."""
    chain = []
    for (path, inverse), start, end in zip(links, images, images[1:], strict=False):
        try:
            chain.append(
                open_transform(path, end, start).inverse()
                if inverse
                else open_transform(path, start, end)
            )
        except InputError as error:
            mend = "Name the map between two links in the first one's `via`."
            raise InputError(str(error).replace("Give `source` and `target`.", mend)) from error
        if (chain[-1].source_ndim, chain[-1].target_ndim) != (3, 3):
            raise InputError(f"{path}: does not map one volume to another. Check `to_reference`.")
    return Chain(chain)
