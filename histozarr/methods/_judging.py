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
