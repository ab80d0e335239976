"""How a job writes its store, with its verdict and what it was made from."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import zarr

from histozarr.formats._arrays import write_pictures
from histozarr.formats._conversion import Conversion
from histozarr.formats._notes import write_notes
from histozarr.formats._stores import staged
from histozarr.images._image import Image
from histozarr.methods._fit import Fit
from histozarr.registration._evidence import Verdict, worst
from histozarr.study._jobs import Context


def inherited(context: Context, keys: Sequence[str]) -> tuple[Verdict, list[str]]:
    """The worst verdict of these upstream jobs, and their reasons."""
    outcomes = [context.upstream[key] for key in keys]
    verdict = worst(o.verdict or "good" if o.digest else "failed" for o in outcomes)
    labels = [f"{o.facts['step']}: " if "step" in o.facts else "" for o in outcomes]
    reasons = [
        reason if reason in o.facts.get("inherited", ()) else label + reason
        for o, label in zip(outcomes, labels, strict=True)
        for reason in o.reasons
    ]
    return verdict, list(dict.fromkeys(reasons))


def no_better_than(fit: Fit, context: Context, keys: Sequence[str]) -> Fit:
    """A fit that rests on these jobs, with their verdict and reasons added to its own."""
    verdict, reasons = inherited(context, keys)
    return replace(fit, verdict=worst([verdict, fit.verdict]), reasons=reasons + fit.reasons)


def save_fit(fit: Fit, context: Context, **facts: Any) -> None:
    """Write a fit."""
    upstream = inherited(context, context.job.needs)[1]
    accepted = [
        r for key in context.job.needs for r in context.upstream[key].facts.get("accepted", ())
    ]
    facts |= {
        "step": context.job.about["step"],
        "inherited": [r for r in fit.reasons if r in upstream],
        "mirrored": fit.mirrored,
        "similarity": fit.evidence.get("similarity"),
        **({"accepted": accepted} if accepted else {}),
    }
    fit._save(context.destination, context.record(fit.verdict, fit.reasons, facts=facts))


def save_notes(
    context: Context, notes: Any, pictures: Mapping[str, bytes] | None = None, **more: Any
) -> None:
    """Write what later jobs read. `more` is as for `Context.record`."""
    write_notes(context.destination, notes, context.record(**more), pictures or {})


def save_converted(
    image: Image,
    context: Context,
    doubts: list[str] | None = None,
    pictures: Mapping[str, bytes] | None = None,
    compact: bool = False,
    **more: Any,
) -> None:
    """Write an image. With a list of `doubts`, even an empty one, it has a verdict."""
    verdict: Verdict | None = None if doubts is None else "check" if doubts else "good"
    with staged(context.destination, "image") as staging:
        conversion = Conversion(image, staging, compact)
        conversion.write_all()
        record = context.record(verdict, doubts, **more)
        if pictures:
            record["pictures"] = write_pictures(zarr.open_group(staging, mode="a"), pictures)
        conversion.finish(context.destination, record)
