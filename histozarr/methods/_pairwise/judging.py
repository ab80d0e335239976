"""From a fit's steps to its evidence, verdict and pictures."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from histozarr.grids._grid import Array, Grid
from histozarr.methods._fit import Fit, judged_as
from histozarr.methods._pairwise.refinement import without_cut_edges
from histozarr.methods._pairwise.starts import Hints, centred, is_blank
from histozarr.methods._planes import orientation
from histozarr.methods._presets import load_settings
from histozarr.registration._error_maps import ErrorMap, estimate_errors
from histozarr.registration._evidence import gather_evidence, lead_in, match_of
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._schedule import Rivalry, Schedule, Step
from histozarr.registration._settings import Settings
from histozarr.registration._signs import read_signs
from histozarr.registration._verdicts import (
    Findings,
    doubting,
    is_unlike,
    judge,
    no_tissue,
    tolerance_for,
)
from histozarr.report._pictures import error_picture, fit_pictures
from histozarr.transforms._base import Transform
from histozarr.transforms._sheets import frame_of

_FAR_MOVE = 0.03  # of the tissue's width, for a step that should only polish
_MASKS = ("crop", "mask", "ignore")
_MENDS = (*_MASKS, "rotation", "landmarks")
_PLACING = (*_MENDS, "centre", "region", "face", "hemisphere")
# The keys of a study file that bear on a preset's fits, where these are not `_MENDS`.
_KEYS = {
    "section-to-mri": _PLACING,
    "slab-to-mri": _PLACING,
    "series-to-mri": (*_MASKS, "face", "landmarks"),
    "refine-to-mri": _MASKS,
    "slab-to-slab": _MASKS,
    "mri-to-mri": ("mask", "ignore"),
    "blocks-to-mri": ("mask",),
    "blockface-to-slab": ("mask",),
}


def judged_fit(
    schedule: Schedule,
    steps: list[Step],
    preset: str,
    rivalry: Rivalry | None = None,
    more: Mapping[str, float] | None = None,
    doubts: Sequence[str] = (),
    at_most: Callable[[Array], Array] | None = None,
) -> Fit:
    """The fit that ends in these steps.

    `more` evidence and `doubts` are its method's own, as is any bound on its error, `at_most`.
    """
    known = {**({"lead": lead_in(schedule, rivalry)} if rivalry else {}), **(more or {})}
    fit = _unjudged(schedule.source, schedule.target, steps, preset, schedule.settings)
    fit = _measured(replace(fit, evidence=known), schedule, at_most)
    fit = replace(fit, rivals=[rivalry.runner_up] if rivalry else [])
    return _judged(fit, schedule.source, schedule.settings, doubts)


def _measured(fit: Fit, schedule: Schedule, at_most: Callable[[Array], Array] | None = None) -> Fit:
    """The fit, with the evidence and the error map of its transform."""
    width, voxel = schedule.source.width, float(schedule.target.grid.spacing.min())
    match = match_of(schedule, fit.transform)
    signs = read_signs(schedule, fit.transform, match, fit.evidence.get("lead", 1))
    errors, own = estimate_errors(signs, width), gather_evidence(schedule, fit.transform, match)
    if is_unlike(own, schedule.settings.verdict):  # the signs only tell of a fit that is near
        errors = replace(errors, bounds=np.maximum(errors.bounds, np.float32(width)))
    if at_most:
        known = at_most(errors.grid.points()).reshape(errors.grid.shape)
        errors = replace(errors, bounds=np.minimum(errors.bounds, known, dtype=np.float32))
    own |= {"error": errors.overall(), "tolerance": tolerance_for(schedule.settings, width, voxel)}
    measured = replace(fit, evidence={**own, **fit.evidence, **own}, _errors=errors)
    return drawn_on(measured, schedule.source, schedule.target)


def drawn_on(fit: Fit, source: Greyscale, target: Greyscale) -> Fit:
    """The fit, with pictures of these images once they are asked for."""

    def draw() -> dict[str, bytes]:
        pictures = fit_pictures(source, target, [step.transform for step in fit.steps])
        if fit._errors and "tolerance" in fit.evidence:
            pictures["error.jpg"] = error_picture(source, fit._errors, fit.evidence["tolerance"])
        return pictures

    return replace(fit, _draw=draw)


def _judged(fit: Fit, source: Greyscale, settings: Settings, doubts: Sequence[str]) -> Fit:
    assert fit._errors is not None
    keys = _KEYS["series-to-mri"] if "departure" in fit.evidence else _KEYS.get(fit.preset, _MENDS)
    limits, usual = settings.verdict, load_settings(fit.preset, template=settings.template).verdict
    raised = {
        "similarity": limits.min_similarity > usual.min_similarity,
        "agreement": limits.min_agreement > usual.min_agreement,
    }
    found = Findings(keys, fit._errors.trouble(fit.evidence["tolerance"]))
    demanded = [key for key in raised if raised[key]]
    found = found._replace(demanded=demanded, of_pictures=fit.transform.target_ndim == 2)
    if fit.rivals and fit.transform.target_ndim == 3:
        ours, other = (each(source.centre) for each in (fit.transform, fit.rivals[0]))
        if np.linalg.norm(ours - other) > source.width / 10:
            places = [np.round(centre, 1).tolist() for centre in (ours, other)]
            found = found._replace(rival="It was placed at {}, but {}".format(*places))
    own = judge(fit.evidence, settings.verdict, found)
    return judged_as(replace(fit, _judged=own.reasons), doubting(doubts) + own)


def continued(fit: Fit, name: str, transform: Transform, source: Greyscale, mri: Greyscale) -> Fit:
    """A section's fit after one more step, judged anew."""
    settings = Settings.model_validate(fit.settings, context={"record": True})
    if settings.dimensions == (2, 2):  # it was fitted to a plane of half-voxels
        halved = {"blur": settings.blur / 2, "finest": settings.finest / 2}
        settings = settings.model_copy(update=halved)
    steps = [*fit.steps, Step(name, transform, np.nan)]
    longer = _measured(
        replace(fit, transform=transform, steps=steps),
        Schedule(without_cut_edges(source, mri, transform), mri, settings),
    )
    evidence, probes = longer.evidence, source.probes(500)
    moves = transform(probes) - fit.transform(probes)
    if "other_face" in evidence:
        evidence["other_face"] += evidence["similarity"] - fit.evidence["similarity"]
    if "departure" in evidence:
        normal = frame_of(fit.transform, probes).matrix[:3, 2]
        evidence["departure"] += float(moves.mean(axis=0) @ normal)
    doubts = [reason for reason in fit.reasons if reason not in fit._judged]
    moved = np.median(np.linalg.norm(moves, axis=1))
    if moved > max(_FAR_MOVE * source.width, mri.grid.spacing.max()):
        doubts.append(
            f"The step `{name}` moved it {moved:.2g} mm. Look at it, then `accept` or `mask` it."
        )
    return _judged(longer, source, settings, doubts)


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
    anywhere = np.full((1,) * source.ndim, np.linalg.norm(np.ptp(target.grid.bounds(), axis=0)))
    errors = ErrorMap(Grid.regular(anywhere.shape, 1.0), anywhere, np.zeros_like(anywhere))
    fit = replace(_unjudged(source, target, steps, preset, settings), _errors=errors)
    return judged_as(fit, no_tissue(blank.name))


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
        _images=(source.image, target.image),
        _corners=(source.corner, target.corner),
        _draw=functools.partial(fit_pictures, source, target, [step.transform for step in steps]),
    )
