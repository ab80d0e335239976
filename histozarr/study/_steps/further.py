"""What the steps share that take a section's finished fit further."""

from abc import abstractmethod
from dataclasses import dataclass

from histozarr.methods._fit import Fit, open_fit
from histozarr.methods._pairwise.judging import drawn_on
from histozarr.registration._greyscale import Greyscale
from histozarr.study._jobs.context import Context, Facts
from histozarr.study._jobs.job import Job, Ref
from histozarr.study._steps.operands import Converted
from histozarr.study._steps.saving import save_fit


@dataclass(frozen=True, kw_only=True)
class FurtherFit(Job):
    """Stores the fit `before`, with one more step unless it has failed."""

    role = "fit"

    section: Converted
    mri: Converted
    before: Ref

    @abstractmethod
    def further(self, context: Context, fit: Fit, section: Greyscale, mri: Greyscale) -> Fit:
        """The fit with its new step."""

    def run(self, context: Context) -> None:
        fit = open_fit(context.location(self.before))
        section, mri = self.section.grey(context), self.mri.grey(context)
        if context.is_sound(self.before):
            fit = self.further(context, fit, section, mri)
        save_fit(
            drawn_on(fit, section, mri),
            context,
            Facts(position=context.facts(self.before).position),
        )
