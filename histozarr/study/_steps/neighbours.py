"""Closely spaced sections, corrected by their neighbours."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from histozarr.formats._transform_files import open_transform
from histozarr.methods._fit import Fit
from histozarr.methods._pairwise.judging import continued
from histozarr.methods._series.neighbour_fits import Level, make_consistent
from histozarr.registration._greyscale import Greyscale
from histozarr.study._jobs.context import Context
from histozarr.study._jobs.job import OPTIONAL, About, Job, Ref
from histozarr.study._steps.further import FurtherFit
from histozarr.study._steps.operands import Converted, Preset
from histozarr.study._steps.planner import Planner
from histozarr.study._steps.runs import Run
from histozarr.study._steps.saving import save_parts

_WINDOW = 32  # sections that one job corrects
_OVERLAP = 6  # more that it looks at, to either side


@dataclass(frozen=True)
class Fitted:
    """A sample's guide stain with its fit, and its other stains with theirs."""

    stain: str
    section: Converted
    fit: Ref
    others: Mapping[str, tuple[Converted, Ref]]


@dataclass(frozen=True, kw_only=True)
class AgreeWithNeighbours(Job):
    """Stores the corrected map of each of its `own`. Failed fits neither correct nor are."""

    samples: Mapping[str, tuple[int, Fitted]] = field(metadata=OPTIONAL)
    own: tuple[str, ...]
    mri: Converted
    preset: Preset

    def run(self, context: Context) -> None:
        levels = {
            name: self._level(context, number, each)
            for name, (number, each) in self.samples.items()
            if context.is_sound(each.fit)
        }
        names = sorted(levels, key=lambda name: levels[name].number)
        corrected = make_consistent(
            [levels[name] for name in names], self.mri.grey(context), self.preset.settings
        )
        maps = {name: each for name, each in zip(names, corrected, strict=True) if name in self.own}
        essences = {
            n: each(levels[n].section.probes(200)).round(9).tolist() for n, each in maps.items()
        }
        save_parts(context, maps, essences=essences)

    def _level(self, context: Context, number: int, sample: Fitted) -> Level:
        position = context.facts(sample.fit).position  # which allows for gaps and swaps
        return Level(
            number=number if position is None else position,
            stain=sample.stain,
            section=sample.section.grey(context),
            to_mri=open_transform(context.location(sample.fit)),
            others={
                stain: (image.grey(context), open_transform(context.location(fit)))
                for stain, (image, fit) in sample.others.items()
                if context.is_sound(fit)
            },
        )


@dataclass(frozen=True, kw_only=True)
class TakeCorrection(FurtherFit):
    """A sample's fit, with the correction that its neighbours gave it."""

    agreed: Ref

    def further(self, context: Context, fit: Fit, section: Greyscale, mri: Greyscale) -> Fit:
        return continued(fit, "neighbours", context.notes(self.agreed), section, mri)


def plan_neighbours(
    plan: Planner, run: Run, fitted: Mapping[str, Fitted], abouts: Mapping[str, About]
) -> dict[str, Ref]:
    """The corrected fit of each sample of a dense run."""
    assert run.preset is not None
    names, fits = list(run.numbers), {}
    folder = f"searches/neighbours/{'blocks' if run.is_block else 'series'}"
    for first in range(0, len(names), _WINDOW):
        seen = names[max(first - _OVERLAP, 0) : first + _WINDOW + _OVERLAP]
        joint = AgreeWithNeighbours(
            about=plan.about(
                [folder, run.name, str(first + 1)], f"neighbours in {run.name} from {names[first]}"
            ),
            samples={name: (run.numbers[name], fitted[name]) for name in seen},
            own=tuple(names[first : first + _WINDOW]),
            mri=plan.mri,
            preset=run.preset,
        )
        corrections = plan.add(joint)
        for name in joint.own:
            job = TakeCorrection(
                about=abouts[name],
                section=fitted[name].section,
                mri=plan.mri,
                before=fitted[name].fit,
                agreed=corrections.only(name),
                accepted=plan.subject.samples[name].is_accepted,
            )
            fits[name] = plan.add(job)
    return fits
