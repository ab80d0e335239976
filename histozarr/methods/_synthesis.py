"""Learn the target's contrast from fitted pairs, and fit each again to its synthetic image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from histozarr.images._image import Image
from histozarr.registration._schedule import Candidate, Schedule, Step
from histozarr.registration._synthesis import Example, Synthetic, learn_synthesis


@dataclass(frozen=True)
class Synthesis:
    """What a fit learnt, as images in its source's space that are NaN away from its tissue.

    Attributes:
        mri: the target as predicted from the source, in the target's grey values.
        variance: the variance of that prediction.
        uncertainty: how far each pixel's displacement is left open by its own appearance and its
            neighbours', as a root mean square in mm.
    """

    mri: Image
    variance: Image
    uncertainty: Image


def as_images(synthetic: Synthetic) -> Synthesis:
    """The learnt arrays, as users get them."""
    named = {
        "mri": synthetic.mean,
        "variance": synthetic.variance,
        "uncertainty": synthetic.uncertainty,
    }
    return Synthesis(
        **{
            name: Image.from_array(
                np.where(synthetic.known, values, np.nan),
                affine=synthetic.grid.affine,
                name=f"synthetic {name}",
            )
            for name, values in named.items()
        }
    )


def learn_together(started: Sequence[tuple[Schedule, Candidate]]) -> list[Synthetic | None]:
    """Each pair's synthetic image, from one forest. A pair with no pixels to count has none."""
    settings, examples = started[0][0].settings.learning, {}
    assert settings is not None
    for number, (schedule, candidate) in enumerate(started):
        transform = candidate.steps[-1].transform
        pair = schedule.pair(schedule.pixel(settings.level), [transform])
        pair = schedule.without_ignored(pair, transform)
        error = settings.landmark_error.millimetres(schedule.width)
        if len(pair.counted):
            examples[number] = Example(pair, transform, schedule.landmarks, error)
    learnt = learn_synthesis(list(examples.values()), settings) if examples else []
    by_number = dict(zip(examples, learnt, strict=True))
    return [by_number.get(number) for number in range(len(started))]


def fit_to_synthetic(
    schedule: Schedule, start: Candidate, synthetic: Synthetic | None
) -> list[Step]:
    """The steps so far, and those of the preset's `learning` section."""
    if synthetic is None:
        return start.steps
    assert schedule.settings.learning is not None
    schedule.synthetic = synthetic
    return schedule.resume([start], schedule.settings.learning.steps)[0].steps
