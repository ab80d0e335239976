"""The work of a mosaic's jobs."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from histozarr._errors import InputError
from histozarr.formats._notes import read_notes
from histozarr.formats._opening import open_image
from histozarr.formats._patterns import numbered_files
from histozarr.formats._transform_files import open_transform
from histozarr.images._thumbnails import thumbnail
from histozarr.methods._block_sections import fit_in_block
from histozarr.methods._block_volumes import BlockVolume
from histozarr.methods._dissection import Face, Side, place_faces, start_blocks
from histozarr.methods._hemispheres import one_hemisphere
from histozarr.methods._mosaic import Piece, judged_block, place_blocks
from histozarr.methods._starts import Hints
from histozarr.registration._settings import Settings
from histozarr.report._pictures import encode, numbered_picture
from histozarr.study._advice import Advice
from histozarr.study._jobs import Context, digest_of
from histozarr.study._saving import no_better_than, save_converted, save_fit, save_notes
from histozarr.study._sources import Calibrating, Examples, Operand, classifier, readable
from histozarr.tissue._blockface import stack_frames
from histozarr.tissue._brains import prepare_mri
from histozarr.transforms._linear import Affine


@dataclass(frozen=True)
class Stacked:
    """A block's stored volume. `across` is the index axis that it was cut across, if known."""

    key: str
    name: str
    mask: str | None
    examples: Examples
    across: int | None

    def read(self, context: Context) -> BlockVolume:
        """The volume and its tissue."""
        location = context.location(self.key)
        return _read_block(
            self, location, open_image(location)._pyramid[0].token, digest_of(self._state)
        )

    @property
    def _state(self) -> Any:
        return self.mask and open_image(self.mask)._pyramid[0].token


@functools.lru_cache(maxsize=32)
def _read_block(block: Stacked, location: str, *tokens: str) -> BlockVolume:
    image = open_image(location)._named(block.name)
    mask = open_image(block.mask, kind="labels") if block.mask else None
    if mask is None and block.examples:
        mask = classifier(block.examples).mask_of(image)
    return BlockVolume.of(image, mask, block.across)


def prepare(mri: Operand, hemisphere: str | None, context: Context) -> None:
    """Store the reference without its bias field, and with nothing outside the brain."""
    mask = open_image(mri.mask, kind="labels") if mri.mask else None
    if hemisphere and (side := one_hemisphere(whole := mri.grey(context), hemisphere)) is not whole:
        mask = side.given_mask
    save_converted(prepare_mri(mri.image(context), mask).corrected, context)


def stack_photos(
    pattern: str,
    thickness: Any,
    pixel_size: tuple[float, ...] | None,
    calibration: Calibrating | None,
    context: Context,
) -> None:
    """Store a block's photos as one volume."""
    size = 1.0 if calibration else pixel_size
    frames = {number: open_image(file, size) for number, file in numbered_files(pattern).items()}
    middle = list(frames.values())[len(frames) // 2]
    cassette = calibration.rectangle(middle) if calibration else None
    volume, doubts = stack_frames(frames, thickness, cassette)
    save_converted(volume, context, doubts, facts={"step": context.job.about["step"]})


def place_slabs(
    photos: Mapping[Side, Operand],
    thickness: float,
    mri: Operand,
    hints: Hints,
    series: Settings,
    facing: Settings,
    context: Context,
) -> None:
    """Store the map of each whole slab's photo into the MRI."""
    greys = readable(photos, context, lambda photo: photo.grey(context, photo=True))
    faces = place_faces(greys, thickness, mri.grey(context), hints, series, facing)
    save_notes(
        context, {f"{n} {side}": [face.to_mri, face.doubts] for (n, side), face in faces.items()}
    )


def find_starts(
    blocks: Mapping[str, Stacked],
    pieces: Mapping[str, int],
    photos: Mapping[str, Operand],
    number: int,
    cuts: str,
    settings: Settings,
    context: Context,
) -> None:
    """Store where each block of a slab starts, and a picture of its numbered pieces."""
    greys = {
        side: p.grey(context, photo=True) for side, p in photos.items() if context.succeeded(p.key)
    }
    notes = {side: read_notes(context.location(cuts), f"{number} {side}") for side in greys}
    faces = {side: Face(greys[side], *note) for side, note in notes.items() if note}
    if not faces:
        raise InputError(
            f"No tissue was found in slab {number}'s photos. If it has some, give a `mask`."
        )
    volumes = readable(blocks, context, lambda block: block.read(context))
    starts, labels = start_blocks(
        volumes, list(faces.values()), greys.get("blocked"), pieces, settings
    )
    shown = photos["blocked" if "blocked" in photos else next(iter(faces))].image(context)
    picture = numbered_picture(
        *thumbnail(shown._pyramid), labels._pyramid[0].read_all()[0], labels.grid
    )
    found = {name: [start.pose.tolist(), start.doubts] for name, start in starts.items()}
    save_notes(
        context,
        found,
        {"pieces.jpg": encode(picture)},
        verdict="good",
        parts={name: digest_of(note) for name, note in found.items()},
        facts={"notes": [f"{name} is piece {start.piece}" for name, start in starts.items()]},
    )


def place(
    blocks: Mapping[str, Stacked],
    groups: Mapping[str, Sequence[Any]],
    starts: Mapping[str, str],
    mri: Operand,
    settings: Settings,
    context: Context,
) -> None:
    """Store the pose of each block that has a start, after each level of the hierarchy."""
    pieces = {}
    doubts: dict[str, list[str]] = {}
    for name, block in readable(blocks, context, lambda block: block.read(context)).items():
        pose, doubts[name] = np.linalg.inv(block.to_frame.matrix), []
        if name in starts:
            if not context.succeeded(starts[name]):
                continue
            pose, doubts[name] = read_notes(context.location(starts[name]), name)
        structure, slab = groups[name]
        pieces[name] = Piece(block, np.array(pose), structure, name if slab is None else slab)
    histories = place_blocks(list(pieces.values()), mri.grey(context), settings)
    notes = {
        name: [[[step, pose.tolist()] for step, pose in history.items()], doubts[name]]
        for name, history in zip(pieces, histories, strict=True)
    }
    save_notes(context, notes, parts={name: digest_of(note) for name, note in notes.items()})


def judge(block: Stacked, joint: str, mri: Operand, settings: Settings, context: Context) -> None:
    """Store a placed block's fit. Doubts about its start are told only if it ends badly."""
    volume = block.read(context)
    history, doubts = read_notes(context.location(joint), context.job.part)
    poses = {step: np.array(pose) for step, pose in history}
    fit = judged_block(volume, mri.grey(context), poses, settings)
    if fit.verdict != "good":
        fit = replace(fit, reasons=[*fit.reasons, *(f"At its start, {doubt}" for doubt in doubts)])
    save_fit(no_better_than(fit, context, [block.key]), context)


def fit_section(
    section: Operand,
    block: Stacked,
    placed: str,
    depth: tuple[int, float | None],
    mri: Operand,
    settings: Settings,
    advice: Advice,
    context: Context,
) -> None:
    """Fit the section that lies some sections of some thickness, or else slices, into a block."""
    volume, source, target = block.read(context), section.grey(context), mri.grey(context)
    (pose,) = volume.to_frame.inverse().then(open_transform(context.location(placed))).merged()
    assert isinstance(pose, Affine)
    millimetres = depth[0] * (depth[1] or volume.slice_thickness)
    fit = fit_in_block(
        source, volume, pose, millimetres, target, settings, advice.hints(source, target)
    )
    save_fit(no_better_than(fit, context, [placed]), context)
