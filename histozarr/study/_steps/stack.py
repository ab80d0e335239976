"""Aligned stacks: every stain and map of a sample on its guide stain's grid."""

import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import zarr

from histozarr.formats._arrays import (
    create_pixel_array,
    shard_shape,
    write_axes,
    write_small,
    write_window,
)
from histozarr.formats._assembly import Writer, shares_for
from histozarr.formats._stores import finish_store, is_url
from histozarr.grids._grid import Window
from histozarr.grids._lazy import tiles
from histozarr.study._jobs.context import Context, Facts
from histozarr.study._jobs.job import OPTIONAL, UNSEEN, Ref, Role, SharedJob
from histozarr.study._jobs.layout import file_name
from histozarr.study._results.pages import profile_of
from histozarr.study._results.recipes import Recipe
from histozarr.study._steps.operands import Converted, IntactPhoto
from histozarr.study._steps.planner import Planner
from histozarr.study._steps.tables import plan_table

PHOTO = "photo"  # what a slab's picture is called, in its volume

_TYPICAL_SIDE = 60  # mm, of a section whose size is not known yet


@dataclass(frozen=True)
class Way:
    """An image, and the way to it from the guide stain: along `forward`, then against `back`."""

    image: Ref
    forward: Ref | None = None
    back: Ref | None = None

    @property
    def results(self) -> list[Ref]:
        """What it is made from."""
        return [result for result in vars(self).values() if result]


@dataclass(frozen=True, kw_only=True)
class MakeStack(SharedJob):
    """Writes a sample's stack. A stain or map whose own jobs failed is left out, and it says so.

    `chosen` holds the stains whose tissue the user picked. With `in_volume`, the stack keeps what
    a volume needs to know of each stain.
    """

    role: ClassVar[Role] = "stack"
    store = "stack"

    guide: tuple[str, Ref]
    reference: tuple[str, Ref]
    to_mri: Ref
    layers: Mapping[str, Way] = field(metadata=OPTIONAL)
    chosen: Mapping[str, Converted | IntactPhoto] = field(
        metadata=UNSEEN
    )  # their fits stand for it
    pixel_size: float | None
    in_volume: bool
    unstacked: Mapping[str, Way] = field(default_factory=dict, metadata=OPTIONAL)
    tables: Mapping[str, Mapping[str, Ref]] = field(default_factory=dict, metadata=OPTIONAL)

    def shares(self) -> int:
        pixels = (_TYPICAL_SIDE / self.pixel_size) ** 2 if self.pixel_size else 0
        return min(shares_for(int(4 * pixels * (len(self.layers) + 3))), 32)

    def writer(self, context: Context, staging: str) -> Writer:
        return _StackWriter(self, context, staging)

    def stored_layers(self, context: Context) -> dict[str, dict[str, str | None]]:
        """The keys of each layer that can be made."""
        return _stored(self.layers, context)


def _stored(ways: Mapping[str, Way], context: Context) -> dict[str, dict[str, str | None]]:
    return {
        name: {role: result and result.key for role, result in vars(way).items()}
        for name, way in ways.items()
        if all(map(context.succeeded, way.results))
    }


@dataclass(frozen=True, kw_only=True)
class MakeSlabStack(MakeStack):
    """The same, of a slab's intact photo alone, for its series' volume."""

    role = "slab"

    def stored_layers(self, context: Context) -> dict[str, dict[str, str | None]]:
        return {PHOTO: {"image": context.facts(self.guide[1]).intact_image}}


class _StackWriter:
    def __init__(self, job: MakeStack, context: Context, staging: str) -> None:
        self._job, self._context, self._staging = job, context, staging
        self._names = {
            "subject": job.about.subject,
            "sample": job.about.owner,
            "guide": job.guide[0],
            "reference": job.reference[0],
        }
        self._record: dict[str, Any] = {
            **self._names,
            "layers": job.stored_layers(context),
            "to_mri": job.to_mri.key,
            "reference_image": job.reference[1].key,
            "has_errors": job.role == "stack",
        }
        self._record["masks"] = {n: None for n in job.chosen if n in self._record["layers"]}
        self._recipe = Recipe(context.out, staging, self._record)
        self._grid = self._recipe.grid(job.pixel_size)
        self._variables = self._recipe.variables(self._grid)
        self._array = functools.cache(self._open_array)

    @property
    def pieces(self) -> list[tuple[Window, str]]:
        shards = {name: shard_shape(pixels) for name, (pixels, _) in self._variables.items()}
        pieces = [(w, name) for name in shards for w in tiles(self._grid.shape, shards[name])]
        return sorted(pieces, key=lambda piece: [part.start for part in piece[0]])

    def create_arrays(self) -> None:
        group = zarr.create_group(self._staging)
        labels: dict[str, list[str]] = {}
        for name, (pixels, leading) in self._variables.items():
            sizes = {dim: len(values) for dim, values in leading.items()}
            units = {} if name in (*self._recipe.layers, "tissue") else {"units": "mm"}
            create_pixel_array(
                group,
                self._array_name(name),
                pixels,
                sizes,
                shard_shape(pixels),
                attributes=units,
                in_steps=name.startswith("mri_error"),
            )
            labels |= leading
        write_axes(group, self._grid)
        for name in self._record["masks"]:
            grey = self._job.chosen[name].grey(self._context)
            mask, affine = grey.tissue.mask.astype(np.uint8), grey.tissue.grid.affine.tolist()
            if grey.ignored is not None:
                mask[grey.ignored] *= 2
            write_small(group, f"masks/{file_name(name)}", mask, ["y", "x"], affine=affine)
        for dim, values in labels.items():
            write_small(group, self._array_name(dim), values, [dim])

    def write_piece(self, piece: tuple[Window, str]) -> None:
        window, name = piece
        write_window(self._array(name), window, self._variables[name][0].read_in_chunks(window))

    def finish(self, destination: str) -> None:
        job, context, recipe, record = self._job, self._context, self._recipe, self._record
        stains = [name for name in recipe.layers if recipe.image(name).ndim == 2]
        record["unstacked"] = _stored(job.unstacked, context)
        record["tables"] = {
            content: {name: table.key for name, table in own.items() if context.succeeded(table)}
            for content, own in job.tables.items()
        }
        slides = {n: s for n, s in job.chosen.items() if isinstance(s, Converted)}
        record["chosen"] = [name for name, slide in slides.items() if slide.is_chosen]
        record["channels"] = {name: slide.channel for name, slide in slides.items()}
        # Maps that are not in the stack, and tables, have verdicts of their own.
        ways = [result for way in job.layers.values() for result in way.results]
        own = {result.key for result in (job.guide[1], job.reference[1], job.to_mri, *ways)}
        judgement = context.inherited([key for key in job.upstream if key in own])
        facts = Facts(
            guide=job.guide[0],
            reference=job.reference[0],
            stains=stains,
            maps=[name for name in recipe.layers if name not in stains],
            mirrored=context.facts(job.to_mri).mirrored,
            position=context.facts(job.to_mri).position,
            stain_verdicts={
                stain: context.inherited(
                    [result.key for result in (job.to_mri, *job.layers[stain].results)]
                ).verdict
                for stain in recipe.layers
            },
        )
        attributes = {
            **self._names,
            "verdict": judgement.verdict,
            "reasons": list(judgement.reasons),
            "stains": stains,
            "maps": facts.maps,
        }
        if accepted := [r for each in context.upstream.values() for r in each.facts.accepted]:
            attributes["accepted"] = list(dict.fromkeys(accepted))
        record["profile"] = profile_of(recipe, stains) if job.in_volume else None
        record["labels"] = [name for name in recipe.layers if recipe.image(name).kind == "labels"]
        record["grid"] = self._grid._record()
        record["variables"] = {
            name: {
                "array": self._array_name(name),
                "leading": leading,
                "dtype": pixels.dtype.name,
                "shard": shard_shape(pixels),
            }
            for name, (pixels, leading) in self._variables.items()
        }
        record |= context.record(judgement, facts)
        finish_store(self._staging, destination, "stack", record, attributes)

    def _open_array(self, name: str) -> zarr.Array:
        return zarr.open_array(
            f"{self._staging}/{self._array_name(name)}", mode="r+", zarr_format=3
        )

    def _array_name(self, name: str) -> str:
        """Plain xarray shows this name, so `T2*` stays as it is wherever a path can hold a star."""
        safe = file_name(name)
        return safe if os.name == "nt" or is_url(self._staging) else safe.replace("~2A", "*")


def plan_stack(
    plan: Planner,
    name: str,
    slides: Mapping[str, Converted],
    stains: Mapping[str, Way],
    maps: Mapping[str, tuple[Ref, Ref | None]],
    to_mri: Ref,
) -> Ref:
    """A sample's stack."""
    subject, sample = plan.subject, plan.subject.samples[name]
    of_block = subject.blocks[sample.block].metadata if sample.block else {}
    series = next((key for key, each in subject.series.items() if name in each.samples), None)
    ways = {key: Way(image, to_mri, way) for key, (image, way) in maps.items()}
    shown = {key: way for key, way in ways.items() if subject.mri[key].in_stack}
    tables = {"names": plan.label_names}
    for content in ("cells", "annotations"):
        tables[content] = {
            stain: plan_table(plan, content, path, slides[stain].store, name, stain, sample=name)
            for stain, picture in sample.stains.items()
            if (path := getattr(picture, content))
        }
    job = MakeStack(
        about=plan.about(
            ["stacks", name],
            "stack",
            sample=name,
            in_slab=sample.slab,
            in_series=series,
            in_block=sample.block,
            metadata={**subject.metadata, **of_block, **sample.metadata},
        ),
        guide=(sample.guide_name, slides[sample.guide_name].store),
        reference=(subject.reference_name, plan.mri.result),
        to_mri=to_mri,
        layers={**stains, **shown},
        chosen={n: s for n, s in slides.items() if s.is_chosen or s.ignore or s.painted},
        pixel_size=plan.study.manifest.stack_pixel_size,
        in_volume=bool(series or sample.block),
        unstacked={key: way for key, way in ways.items() if key not in shown},
        tables=tables,
    )
    return plan.add(job)


def plan_slab_stack(plan: Planner, name: str, photo: IntactPhoto, to_mri: Ref) -> Ref:
    """What a volume reads of a slab."""
    sites = photo.result.only("")
    job = MakeSlabStack(
        about=plan.about(["slabs", name], "stack", slab=name),
        guide=(PHOTO, sites),
        reference=(plan.subject.reference_name, plan.mri.result),
        to_mri=to_mri,
        layers={PHOTO: Way(sites)},
        chosen={PHOTO: photo},
        pixel_size=None,
        in_volume=True,
    )
    return plan.add(job)
