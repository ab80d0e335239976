"""From a fit's steps to its evidence, verdict and pictures."""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from histozarr.methods._fit import Fit
from histozarr.methods._planes import orientation
from histozarr.methods._starts import Hints, centred, is_blank
from histozarr.registration._evidence import gather_evidence, judge
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._schedule import Schedule, Step
from histozarr.registration._settings import Settings
from histozarr.report._pictures import fit_pictures
from histozarr.transforms._base import Transform
from histozarr.transforms._distortion import size_change


def judged_fit(
    schedule: Schedule, steps: list[Step], preset: str, more: Mapping[str, float] | None = None
) -> Fit:
    """The fit that ends in these steps. `more` is evidence that its method gathered."""
    evidence = {**gather_evidence(schedule, steps[-1].transform), **(more or {})}
    verdict, reasons = judge(evidence, schedule.settings.verdict)
    fit = _unjudged(schedule.source, schedule.target, steps, preset, schedule.settings)
    return replace(
        fit, verdict=verdict, reasons=reasons, evidence=evidence, _synthetic=schedule.synthetic
    )


def continued(
    fit: Fit, name: str, transform: Transform, source: Greyscale, target: Greyscale
) -> Fit:
    """A fit with one more step, which its neighbours or its learnt contrast led to."""
    steps = [fit.steps[-1], Step(name, transform, np.nan)]
    longer = replace(
        fit,
        transform=transform,
        steps=steps,
        _draw=functools.partial(fit_pictures, source, target, [step.transform for step in steps]),
    )
    probes = source.probes(500)
    moved = np.median(np.linalg.norm(transform(probes) - fit.transform(probes), axis=1))
    if (size_change(transform.jacobian(probes)) <= 0).mean() > fit.evidence.get(
        "folding", 0
    ) + 0.01:
        return longer._doubted(
            [f"The step `{name}` folded it. Give a `mask` without its torn parts."]
        )
    doubt = f"The step `{name}` moved it {moved:.1f} mm. Look at it, then `accept` or `mask` it."
    return longer._doubted(
        [doubt] if moved > max(0.03 * source.width, target.grid.spacing.max()) else []
    )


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
    reason = f"No tissue was found in {blank.name}. If it has some, give a `mask`."
    return replace(_unjudged(source, target, steps, preset, settings), reasons=[reason])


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
