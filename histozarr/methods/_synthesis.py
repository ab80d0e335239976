"""Learn the target's contrast from fitted pairs, and fit each again to its synthetic image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from histozarr.grids._grid import Grid
from histozarr.images._image import Image
from histozarr.methods._refinement import without_cut_edges
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._models import Placement
from histozarr.registration._schedule import Candidate, Schedule, Step
from histozarr.registration._settings import Settings
from histozarr.registration._synthesis import Example, Synthetic, learn_synthesis
from histozarr.transforms._base import Transform
from histozarr.transforms._linear import Affine

_FEWEST_VOXELS = 200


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


def synthesise_in_volume(
    sections: Sequence[tuple[Greyscale, Transform]], mri: Greyscale, settings: Settings
) -> list[tuple[Transform, Synthetic | None]]:
    """Refine placed sections against the slices of the MRI in which they lie."""
    started = []
    for section, to_mri in sections:
        margin = 0.1 * section.width
        grid = Grid.covering(
            section.low - margin, section.high + margin, mri.grid.spacing.min() / 2
        )
        world = to_mri._map_grid(grid)
        values = mri.sampler(float(mri.grid.spacing.min()), world[::97])(world).reshape(grid.shape)
        slice_ = Greyscale(Image.from_array(values, affine=grid.affine))
        finer = settings.model_copy(update={"finest": 2 * settings.finest, "blur": 2.0})
        schedule = Schedule(without_cut_edges(section, mri, to_mri), slice_, finer)
        # Levels and knots are shares of this, and a small section in a coarse MRI has few voxels.
        schedule.width = max(section.width, _FEWEST_VOXELS * float(mri.grid.spacing.min()))
        started.append((schedule, schedule.run([Placement(Affine.identity(2))], {})[0]))
    refined: list[tuple[Transform, Synthetic | None]] = []
    for (schedule, start), synthetic, (_, to_mri) in zip(
        started, learn_together(started), sections, strict=True
    ):
        steps = fit_to_synthetic(schedule, start, synthetic)
        refined.append((steps[-1].transform.then(to_mri), synthetic))
    return refined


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
