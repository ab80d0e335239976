"""The one place where verdicts are made: from evidence, from doubts, and along chains."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from histozarr.registration._settings import Settings, VerdictSettings

Verdict: TypeAlias = Literal["good", "check", "failed"]
VERDICTS: tuple[Verdict, ...] = ("good", "check", "failed")

_NO_TISSUE = "No tissue was found in"
_OTHER_FACE_LEAD = 0.05  # in similarity; less is what two searches differ by
_FAR_SHORT = 0.6  # of the least overlap or similarity: such a fit has failed
_FAR_SHORT_AGREEMENT = 0.4  # likewise; a faint stain reaches little more when it is right
_SURE = 0.7  # of the tolerance: with less error than this, any stretch is the tissue's own
_SURE_OF_PICTURES = 0.4  # likewise; a picture can be bent onto one of other tissue
_MOST_FOLDING = 0.02  # of the tissue
_TOLERANCE = 2.0  # mm: most of the cortex's thickness
_TOLERANCE_SHARE = 0.05  # of the tissue's width, for a small block or a small brain
_TOLERANCE_VOXELS = 2  # no finer match can be told in the target
_TEMPLATE_SLACK = 2.5  # another brain has no exact counterpart of a point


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


def tolerance_for(settings: Settings, width: float, voxel: float) -> float:
    """The user's, or else one that suits tissue of this width and a target of this voxel size."""
    if settings.verdict.tolerance:
        return settings.verdict.tolerance.millimetres(width)
    own = max(min(_TOLERANCE_SHARE * width, _TOLERANCE), _TOLERANCE_VOXELS * voxel)
    return _TEMPLATE_SLACK * own if settings.template else own


class Findings(NamedTuple):
    """For reasons: the `keys` that the step accepts, where its `trouble` is, and its `rival`.

    The error map stands in for the limits on likeness, unless the user has `demanded` their own,
    or it leaves some doubt about a fit `of_pictures`.
    """

    keys: Sequence[str] = ()
    trouble: str = ""
    rival: str = "Another placement"
    demanded: Sequence[str] = ()
    of_pictures: bool = False


def is_unlike(evidence: Mapping[str, float], limits: VerdictSettings) -> bool:
    """Whether the images match no better than they might at a wrong place."""
    return (
        evidence["similarity"] < _FAR_SHORT * limits.min_similarity
        or evidence["agreement"] < _FAR_SHORT_AGREEMENT * limits.min_agreement
    )


def judge(evidence: Mapping[str, float], limits: VerdictSettings, found: Findings) -> Judgement:
    """The verdict, and a reason with a mend for each piece of evidence against the fit."""
    findings: list[Judgement] = []

    def against(flagged: bool, fatal: bool, reason: str) -> None:
        if flagged:
            findings.append((failing if fatal else doubting)([reason]))

    def any_of(*keys: str) -> str:
        *others, last = [f"`{key}`" for key in keys if key in found.keys] or ["`mask`"]
        return f"{', '.join(others)} or {last}" if others else last

    overlap, similarity = evidence["overlap"], evidence["similarity"]
    sure = _SURE_OF_PICTURES if found.of_pictures else _SURE
    is_sure = evidence["error"] < sure * evidence["tolerance"]
    is_within = evidence["error"] <= evidence["tolerance"]
    unlike = is_unlike(evidence, limits)
    against(
        evidence.get("other_face", -1) > similarity + _OTHER_FACE_LEAD,
        False,
        "The other face fits better than the one named. Check `face`, or remove it.",
    )
    against(
        overlap < limits.min_overlap,
        overlap < _FAR_SHORT * limits.min_overlap,
        f"Only {overlap:.0%} of the tissue lands on the target's tissue. Check the "
        f"`pixel_size`, or leave out what is not the sample with {any_of('crop', 'mask')}.",
    )
    against(
        unlike,
        True,
        f"The images are little alike where they were placed (similarity {similarity:.2f}). "
        f"Check that they show the same tissue; if so, give {any_of('rotation', 'landmarks')}.",
    )
    for key in found.demanded:
        against(
            not unlike and evidence[key] < getattr(limits, f"min_{key}"),
            False,
            f"Its {key} is {evidence[key]:.2f}, under the `min_{key}` that was set. "
            "Look at the overlay, and `accept` it if it is right.",
        )
    is_faint = not unlike and similarity < limits.min_similarity
    against(
        found.of_pictures and is_faint and is_within and not is_sure and not found.demanded,
        False,
        f"The images are only partly alike (similarity {similarity:.2f}). Check that they show "
        "the same face of the same tissue; if so, `accept` it.",
    )
    against(
        not unlike and not is_within,
        False,
        f"{found.trouble}; the tolerance is {evidence['tolerance']:.2g} mm. Look at the overlay, "
        f"and `accept` it or mend it with {any_of('landmarks', 'ignore', 'mask')}.",
    )
    against(
        evidence.get("lead", limits.min_lead) < limits.min_lead,
        False,
        f"{found.rival} fits almost as well. Look at the overlay, and `accept` it or settle it "
        f"with {any_of('centre', 'region', 'face', 'hemisphere', 'rotation', 'landmarks')}.",
    )
    against(
        evidence["folding"] > 0,
        evidence["folding"] > _MOST_FOLDING,
        f"The transform folds over {evidence['folding']:.1%} of the tissue. "
        "Give a `mask` that leaves out torn or folded parts.",
    )
    against(
        evidence["stretch"] > limits.max_stretch ** (1.5 if is_sure else 1),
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
