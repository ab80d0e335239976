"""The one place where verdicts are made: from evidence, from doubts, and along chains."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from histozarr.registration._settings import VerdictSettings

Verdict: TypeAlias = Literal["good", "check", "failed"]
VERDICTS: tuple[Verdict, ...] = ("good", "check", "failed")

_NO_TISSUE = "No tissue was found in"
_OTHER_FACE_LEAD = 0.05  # in similarity; less is what two searches differ by
_FAR_SHORT = 0.6  # of the least overlap or similarity: such a fit has failed
_FAR_SHORT_AGREEMENT = 0.4  # likewise; a faint stain reaches little more when it is right
_MOST_FOLDING = 0.02  # of the tissue


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    """The verdict of a chain of fits."""
    return max(verdicts, key=VERDICTS.index, default="good")


@dataclass(frozen=True)
class Judgement:
    """A verdict and its reasons. A sum of them has the worst verdict, and every reason once."""

    verdict: Verdict = "good"
    reasons: tuple[str, ...] = ()

    def __add__(self, other: "Judgement") -> "Judgement":
        reasons = tuple(dict.fromkeys((*self.reasons, *other.reasons)))
        return Judgement(worst([self.verdict, other.verdict]), reasons)

    @property
    def can_be_accepted(self) -> bool:
        """Whether there is something to overrule, and a fit to look at."""
        return self.verdict != "good" and not any(_NO_TISSUE in reason for reason in self.reasons)


def doubting(doubts: Sequence[str]) -> Judgement:
    """`check` if there are any."""
    return Judgement("check" if doubts else "good", tuple(doubts))


def failing(reasons: Sequence[str]) -> Judgement:
    """Of what could not be made."""
    return Judgement("failed", tuple(reasons))


def no_tissue(name: str) -> Judgement:
    """Of a fit to or from a blank image."""
    return failing([f"{_NO_TISSUE} {name}. If it has some, give a `mask`."])


def judge(evidence: Mapping[str, float], limits: VerdictSettings) -> Judgement:
    """The verdict, and a reason with a mend for each piece of evidence against the fit."""
    findings: list[Judgement] = []

    def against(flagged: bool, fatal: bool, reason: str) -> None:
        if flagged:
            findings.append((failing if fatal else doubting)([reason]))

    overlap, similarity, agreement = (
        evidence[key] for key in ("overlap", "similarity", "agreement")
    )
    against(
        evidence.get("other_face", -1) > similarity + _OTHER_FACE_LEAD,
        False,
        "The other face fits better than the one named. Check `face`, or remove it.",
    )
    against(
        overlap < limits.min_overlap,
        overlap < _FAR_SHORT * limits.min_overlap,
        f"Only {overlap:.0%} of the tissue lands on the target's tissue. "
        "Check the `pixel_size`, or leave out what is not the sample with a `crop` or a `mask`.",
    )
    against(
        similarity < limits.min_similarity,
        similarity < _FAR_SHORT * limits.min_similarity,
        f"The images are little alike where they were placed (similarity {similarity:.2f}, "
        f"under {limits.min_similarity:.2f}). Check that they show the same tissue; "
        "if so, give a `rotation` or a few `landmarks`.",
    )
    against(
        agreement < limits.min_agreement,
        agreement < _FAR_SHORT_AGREEMENT * limits.min_agreement,
        f"Local detail lines up in only {agreement:.0%} of the tissue. "
        "Look at the overlay: `ignore` what is torn or displaced, or `accept` it as it is.",
    )
    against(
        evidence.get("lead", limits.min_lead) < limits.min_lead,
        False,
        "Another placement fits almost as well. Look at the overlay, and `accept` it or settle it "
        "with `centre`, `face`, `hemisphere`, a `rotation` or a few `landmarks`.",
    )
    against(
        evidence["folding"] > 0,
        evidence["folding"] > _MOST_FOLDING,
        f"The transform folds over {evidence['folding']:.1%} of the tissue. "
        "Give a `mask` that leaves out torn or folded parts.",
    )
    against(
        evidence["stretch"] > limits.max_stretch,
        evidence["stretch"] > limits.max_stretch**2,
        f"Parts of the tissue are stretched or squeezed {evidence['stretch']:.1f} times. "
        "Give a `mask` that leaves out torn or displaced parts.",
    )
    against(
        not limits.scale[0] <= evidence["scale"] <= limits.scale[1],
        False,
        f"The tissue had to be scaled by {evidence['scale']:.2f}. Check its `pixel_size`.",
    )
    return sum(findings, Judgement())
