"""Measurements that tell a right fit from a wrong one, and the verdict they lead to."""

import itertools
from collections.abc import Iterable
from typing import Literal, TypeAlias

import numpy as np
from scipy import ndimage

from histozarr.grids._grid import Array, Grid
from histozarr.registration._mind import Mind
from histozarr.registration._pair import Pair
from histozarr.registration._schedule import Schedule
from histozarr.registration._settings import Size, VerdictSettings
from histozarr.transforms._base import Transform
from histozarr.transforms._distortion import size_change, stretches

Verdict: TypeAlias = Literal["good", "check", "failed"]
VERDICTS: tuple[Verdict, ...] = ("good", "check", "failed")

_LEVEL = Size(0.008, relative=True)
_NEIGHBOURHOOD = 0.16  # of the tissue's width
_FLOOR = 0.5  # high, so that flat tissue counts neither way
_SHIFT = 4  # pixels


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    """The verdict of a chain of fits."""
    return max(verdicts, key=VERDICTS.index, default="good")


def gather_evidence(schedule: Schedule, transform: Transform) -> dict[str, float]:
    """Measure a finished fit."""
    source, target = schedule.source, schedule.target
    probes = source.probes(4000)
    if not (ignored := source.is_ignored(probes)).all():
        probes = probes[~ignored]
    jacobians = transform.jacobian(probes)
    lengths = stretches(jacobians).clip(1e-6)
    scale = float(np.exp(np.median(np.log(lengths).mean(axis=1))))
    match, landed = match_of(schedule, transform), transform(probes)
    evidence = {
        "overlap": float((target.on_tissue(landed) | target.is_ignored(landed)).mean()),
        "similarity": match.similarity(),
        "agreement": match.agreement(_NEIGHBOURHOOD * source.width),
        "folding": float((size_change(jacobians) <= 0).mean()),
        "scale": scale,
        "stretch": float(np.exp(np.percentile(np.abs(np.log(lengths / scale)).max(axis=1), 98))),
    }
    if contest := schedule.contest:
        pair = schedule.pair(contest.pixel, [contest.winner, contest.runner_up])
        first, second = (Match(pair, t).similarity() for t in (contest.winner, contest.runner_up))
        evidence["lead"] = (first - second) / max(min(first, 1 - second), 1e-6)
    return evidence


def match_of(schedule: Schedule, transform: Transform) -> "Match":
    """The match at the one level on which all fits are judged, whatever their steps."""
    level = _LEVEL if schedule.source.ndim == 2 else Size(2 * _LEVEL.amount, relative=True)
    pair = schedule.pair(schedule.pixel(level), [transform])
    return Match(schedule.without_ignored(pair, transform), transform)


class Match:
    """MIND descriptors of the source and of the target under one transform, less their means."""

    def __init__(self, pair: Pair, transform: Transform) -> None:
        assert isinstance(pair.domain, Grid)
        self._pixel, shape = pair.pixel, pair.domain.shape
        self._counted = pair.weights.reshape(shape) > 0
        images = [pair.source, pair.target(transform._map_grid(pair.domain))]
        features = [
            Mind(_FLOOR)._describer(i.reshape(shape), pair.counted)(i.reshape(shape))
            for i in images
        ]
        self._source, self._target = (f - f.mean(axis=0) for f in features)
        self._source *= self._counted

    def similarity(self) -> float:
        """The descriptors' correlation: 0 by chance, 1 for one image in two contrasts."""
        energies = np.vdot(self._source, self._source) * ((self._target * self._counted) ** 2).sum()
        return float(np.vdot(self._source, self._target) / (np.sqrt(energies) + 1e-20))

    def agreement(self, neighbourhood: float) -> float:
        """The share of the source's detail that matches clearly better than when shifted."""
        size, axes = max(round(neighbourhood / self._pixel), 5), tuple(range(1, self._source.ndim))

        def local(first: Array, second: Array) -> Array:
            return ndimage.uniform_filter(np.einsum("c...,c...->...", first, second), size)

        energy = np.sqrt(
            np.abs(
                local(self._source, self._source)
                * local(self._target * self._counted, self._target)
            )
        )
        shifts = [
            s
            for s in itertools.product((-_SHIFT, 0, _SHIFT), repeat=len(axes))
            if 0 < np.count_nonzero(s) <= 4 - len(axes)
        ]
        shifted = np.mean(
            [local(self._source, np.roll(self._target, s, axes)) for s in shifts], axis=0
        )
        agrees = local(self._source, self._target) - shifted > 0.2 * energy
        detail = np.sqrt(np.abs(local(self._source, self._source))) * self._counted
        return float((agrees * detail).sum() / (detail.sum() + 1e-20))


def judge(evidence: dict[str, float], limits: VerdictSettings) -> tuple[Verdict, list[str]]:
    """The verdict, and a reason with a mend for each piece of evidence against the fit."""
    findings: list[tuple[Verdict, str]] = []

    def against(flagged: bool, fatal: bool, reason: str) -> None:
        if flagged:
            findings.append(("failed" if fatal else "check", reason))

    overlap, similarity, agreement = (
        evidence[key] for key in ("overlap", "similarity", "agreement")
    )
    against(
        evidence.get("other_face", -1) > similarity + 0.05,
        False,
        "The other face fits better than the one named. Check `face`, or remove it.",
    )
    against(
        overlap < limits.min_overlap,
        overlap < 0.6 * limits.min_overlap,
        f"Only {overlap:.0%} of the tissue lands on the target's tissue. "
        "Check the `pixel_size`, or leave out what is not the sample with a `crop` or a `mask`.",
    )
    against(
        similarity < limits.min_similarity,
        similarity < 0.6 * limits.min_similarity,
        f"The images are little alike where they were placed (similarity {similarity:.2f}, "
        f"under {limits.min_similarity:.2f}). Check that they show the same tissue; "
        "if so, give a `rotation` or a few `landmarks`.",
    )
    against(
        agreement < limits.min_agreement,
        agreement < 0.4 * limits.min_agreement,
        f"Local detail lines up in only {agreement:.0%} of the tissue. "
        "Look at the overlay: `ignore` what is torn or displaced, or `accept` it as it is.",
    )
    against(
        evidence.get("lead", np.inf) < limits.min_lead,
        False,
        "Another placement fits almost as well. Look at the overlay, and `accept` it or settle it "
        "with `centre`, `face`, `hemisphere`, a `rotation` or a few `landmarks`.",
    )
    against(
        evidence["folding"] > 0,
        evidence["folding"] > 0.02,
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
    return worst(verdict for verdict, _ in findings), [reason for _, reason in findings]
