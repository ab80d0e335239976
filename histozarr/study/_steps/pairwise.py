"""The fit of one image to another."""

from dataclasses import dataclass, replace

from histozarr.methods._register import fit_prepared
from histozarr.study._jobs.context import Context
from histozarr.study._jobs.job import About, Job, Ref
from histozarr.study._spec.schema import Mends
from histozarr.study._steps.operands import Advice, AtlasRegion, Converted, IntactPhoto, Preset
from histozarr.study._steps.planner import Planner
from histozarr.study._steps.saving import save_fit


@dataclass(frozen=True, kw_only=True)
class FitPair(Job):
    """Any plain fit."""

    role = "fit"
    is_correctable = True

    source: Converted | IntactPhoto
    target: Converted
    preset: Preset
    advice: Advice
    region: AtlasRegion | None = None

    def run(self, context: Context) -> None:
        settings = self.preset.settings
        source = self.source.grey(context, "source" in settings.photos)
        target = self.target.grey(context, "target" in settings.photos)
        hints = self.advice.hints(source, target)
        hints = replace(hints, region=self.region.points(context)) if self.region else hints
        fit = fit_prepared(source, target, self.preset.name, settings, self.corrected(hints))
        save_fit(fit, context)


def fit_to_mri(
    plan: Planner, about: About, source: Converted | IntactPhoto, preset: Preset, *entries: Mends
) -> Ref:
    """Plan the fit of a lone section or slab, of which these entries speak."""
    region = None
    if name := getattr(entries[-1], "region", None):
        atlas, labels = plan.study.region(plan.subject, name)
        region = AtlasRegion(*plan.maps[atlas], tuple(labels))
    job = FitPair(
        region=region,
        about=about,
        source=source,
        target=plan.mri,
        preset=preset,
        advice=plan.advice(*entries, into_mri=True, sides=preset.settings.hemispheres.enabled),
        accepted=any(entry.accept for entry in entries),
    )
    return plan.add(job)
