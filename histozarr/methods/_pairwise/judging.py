"""From a fit's steps to its evidence, verdict and pictures."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from histozarr.methods._fit import Fit, judged_as
from histozarr.methods._pairwise.refinement import without_cut_edges
from histozarr.methods._pairwise.starts import Hints, centred, is_blank
from histozarr.methods._planes import orientation
from histozarr.registration._evidence import gather_evidence
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._schedule import Rivalry, Schedule, Step
from histozarr.registration._settings import Settings
from histozarr.registration._verdicts import doubting, judge, no_tissue
from histozarr.report._pictures import fit_pictures
from histozarr.transforms._base import Transform
from histozarr.transforms._sheets import frame_of

_FAR_MOVE = 0.03  # of the tissue's width, for a step that should only polish


def judged_fit(
    schedule: Schedule,
    steps: list[Step],
    preset: str,
    rivalry: Rivalry | None = None,
    more: Mapping[str, float] | None = None,
    doubts: Sequence[str] = (),
) -> Fit:
    """The fit that ends in these steps. `more` evidence and `doubts` are its method's own."""
    evidence = {**gather_evidence(schedule, steps[-1].transform, rivalry), **(more or {})}
    fit = _unjudged(schedule.source, schedule.target, steps, preset, schedule.settings)
    judgement = doubting(doubts) + judge(evidence, schedule.settings.verdict)
    return judged_as(replace(fit, evidence=evidence), judgement)


def continued(fit: Fit, name: str, transform: Transform, source: Greyscale, mri: Greyscale) -> Fit:
    """A section's fit after one more step, judged anew."""
    settings = Settings.model_validate(fit.settings, context={"record": True})
    if settings.dimensions == (2, 2):  # it was fitted to a plane of half-voxels
        halved = {"blur": settings.blur / 2, "finest": settings.finest / 2}
        settings = settings.model_copy(update=halved)
    schedule = Schedule(without_cut_edges(source, mri, transform), mri, settings)
    evidence = {**fit.evidence, **gather_evidence(schedule, transform, None)}
    probes = source.probes(500)
    moves = transform(probes) - fit.transform(probes)
    if "other_face" in evidence:
        evidence["other_face"] += evidence["similarity"] - fit.evidence["similarity"]
    if "departure" in evidence:
        normal = frame_of(fit.transform, probes).matrix[:3, 2]
        evidence["departure"] += float(moves.mean(axis=0) @ normal)
    outdated = judge(fit.evidence, settings.verdict).reasons
    doubts = [reason for reason in fit.reasons if reason not in outdated]
    moved = np.median(np.linalg.norm(moves, axis=1))
    if moved > max(_FAR_MOVE * source.width, mri.grid.spacing.max()):
        doubts.append(
            f"The step `{name}` moved it {moved:.2g} mm. Look at it, then `accept` or `mask` it."
        )

    def draw() -> dict[str, bytes]:
        return fit._pictures | fit_pictures(source, mri, [transform], first=len(fit.steps))

    steps = [*fit.steps, Step(name, transform, np.nan)]
    longer = replace(fit, transform=transform, steps=steps, evidence=evidence, _draw=draw)
    return judged_as(longer, doubting(doubts) + judge(evidence, settings.verdict))


def blank_fit(
    source: Greyscale,
    target: Greyscale,
    preset: str,
    settings: Settings,
    hints: Hints,
    blank: Greyscale | None = None,
) -> Fit:
    """The failed fit of a pair in which an image has no tissue."""
    steps = [Step("start", centred(source, target, hints).chain(source.ndim), np.nan)]
    blank = blank or (source if is_blank(source) else target)
    return judged_as(_unjudged(source, target, steps, preset, settings), no_tissue(blank.name))


def _unjudged(
    source: Greyscale, target: Greyscale, steps: list[Step], preset: str, settings: Settings
) -> Fit:
    transform = steps[-1].transform
    plane, mirrored = orientation(transform.jacobian(source.probes(200)).mean(axis=0))
    return Fit(
        transform=transform,
        verdict="failed",
        reasons=[],
        evidence={},
        steps=steps,
        mirrored=mirrored,
        plane=plane,
        preset=preset,
        settings=settings.model_dump(mode="json"),
        _source_grid=source.frame,
        _target_grid=target.frame,
        _draw=functools.partial(fit_pictures, source, target, [step.transform for step in steps]),
    )
