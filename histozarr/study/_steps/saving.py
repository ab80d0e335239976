"""How a job writes its store, with its verdict and what it was made from."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from histozarr.formats._assembly import write_alone
from histozarr.formats._conversion import Conversion
from histozarr.formats._notes import write_notes
from histozarr.images._image import Image
from histozarr.methods._fit import Fit
from histozarr.registration._verdicts import Judgement
from histozarr.study._jobs.context import Context, Facts, Preview, likeness_of
from histozarr.study._jobs.job import digest_of


def save_fit(fit: Fit, context: Context, facts: Facts | None = None) -> None:
    """Write a fit."""
    if isinstance(context, Preview):
        context.fits.append(fit)
        return
    needed = context.job.keys("needs")
    upstream = context.inherited(needed).reasons
    facts = replace(
        facts or Facts(),
        step=context.job.about.step,
        inherited=[reason for reason in fit.reasons if reason in upstream],
        accepted=[reason for key in needed for reason in context.upstream[key].facts.accepted],
        remarks=fit.notes,
        mirrored=fit.mirrored,
        likeness=likeness_of(fit),
        error_share=fit.evidence["error"] / fit.evidence["tolerance"] if fit.evidence else None,
    )
    sequel = (context.job.about.sequel or "").rpartition("/")[2]
    fit._save(context.destination, context.record(fit._judgement, facts), sequel)


def save_notes(context: Context, notes: Any) -> None:
    """Write what later jobs read whole."""
    write_notes(context.destination, notes, {}, context.record(), {})


def save_parts(
    context: Context,
    parts: Mapping[str, Any],
    *,
    essences: Mapping[str, Any] | None = None,
    facts: Facts | None = None,
    pictures: Mapping[str, bytes] | None = None,
) -> None:
    """Write what later jobs each read a part of. One whose part is the same is not made again.

    Parts that are not plain data need `essences` that are. With pictures, it is in the report.
    """
    digests = {name: digest_of(part) for name, part in (essences or parts).items()}
    record = context.record(Judgement() if pictures else None, facts, digests)
    write_notes(context.destination, None, parts, record, pictures or {})


def save_converted(
    image: Image,
    context: Context,
    record: Mapping[str, Any],
    pictures: Mapping[str, bytes] | None = None,
) -> None:
    """Write an image."""
    writer = partial(Conversion, image, record=record, pictures=pictures)
    write_alone(context.destination, "image", writer)
