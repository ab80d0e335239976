"""Refine a section's route through its photos directly against the MRI."""

import numpy as np

from histozarr.methods._starts import placement_like
from histozarr.registration._evidence import match_of
from histozarr.registration._models import Placement
from histozarr.registration._schedule import Schedule, Step
from histozarr.registration._settings import RefinementSettings
from histozarr.transforms._base import Transform
from histozarr.transforms._linear import Affine, Translation


def refine(schedule: Schedule, initial: Transform, settings: RefinementSettings) -> list[Step]:
    """The start, and each step that beat all before it.

    Featureless tissue gains nothing that noise would not, and so stays where the photos put it.
    """
    source = schedule.source
    smooth = placement_like(initial, source, settings.control_points)
    limit = settings.depth.millimetres(source.width)
    depths = np.linspace(-limit, limit, settings.starts + 2)[1:-1]
    starts = [Placement(Affine(smooth.pose.matrix @ Translation([0, 0, d]).matrix), smooth.field) for d in depths]
    probes = source.probes(500)
    began, normal = initial(probes), smooth.pose.matrix[:3, 2]

    kept = [Step("start", initial, np.nan)]
    best = match_of(schedule, initial).similarity()
    for step in schedule.run(starts)[0].steps[1:]:
        similarity = match_of(schedule, step.transform).similarity()
        depth = np.median(np.abs((step.transform(probes) - began) @ normal))
        convincing = similarity >= schedule.settings.verdict.min_similarity
        if convincing and depth <= limit and similarity > best + schedule.settings.steps[step.name].min_gain:
            kept.append(step)
            best = similarity
    schedule.contest = None  # the photos settled where the section lies
    return kept
