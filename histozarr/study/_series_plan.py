"""The jobs of sections that were cut in parallel, in a series or from a block."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from histozarr.methods import _block_sections
from histozarr.methods._series import PRESET
from histozarr.methods._starts import Hints
from histozarr.study import _series_work
from histozarr.study._planner import Planner
from histozarr.study._series_work import Placed
from histozarr.study._sources import Operand
from histozarr.study._volumes import Listed, write_volume

_WINDOW, _OVERLAP = 60, 8  # sections that one job makes consistent, and more that it looks at


@dataclass(frozen=True)
class _Run:
    """Samples in their order, by number. `step` is the mm between numbers, if that is known."""

    name: str
    is_block: bool
    numbers: dict[str, int]
    step: float | None
    preset: tuple[Any, ...]

    @property
    def gap(self) -> float:
        """The usual difference in number between neighbours."""
        return (
            float(np.median(np.diff(list(self.numbers.values())))) if len(self.numbers) > 1 else 1
        )


class SeriesPlan:
    """Adds the job that places each series at once, and the later ones on request."""

    def __init__(self, planner: Planner, guides: Mapping[str, Operand]) -> None:
        self._plan, self._guides, subject = planner, guides, planner.subject
        self._runs = [
            _Run(
                name,
                False,
                {s: n for n, s in enumerate(series.samples, start=1) if s},
                series.spacing,
                (PRESET, series.config),
            )
            for name, series in subject.series.items()
        ]
        self.series_of = {sample: run.name for run in self._runs for sample in run.numbers}
        self._placements = {run.name: self._place(run) for run in self._runs}
        cut = sorted(
            (s.block, s.section_number or 0, n) for n, s in subject.samples.items() if s.block
        )
        for block, sections in itertools.groupby(cut, key=lambda section: section[0]):
            numbers, step = (
                {n: number for _, number, n in sections},
                subject.blocks[block].section_thickness,
            )
            self._runs.append(_Run(block, True, numbers, step, (_block_sections.PRESET,)))
        self._dense = [run for run in self._runs if self._is_close(run)]
        self._in_dense = {sample for run in self._dense for sample in run.numbers}

    def is_dense(self, sample: str) -> bool:
        """Whether a sample has neighbours close enough to agree with."""
        return sample in self._in_dense

    def route(self, name: str, store: str, about: dict[str, Any]) -> str:
        """A sample's guide, from its place in its series."""
        plan, sample, section = self._plan, self._plan.subject.samples[name], self._guides[name]
        series, placement = (
            plan.subject.series[self.series_of[name]],
            self._placements[self.series_of[name]],
        )
        settings, inputs = plan.preset(PRESET, series.config, sample.config)
        advice, said = plan.advice(sample.stains[sample.guide_name], sample)
        side = series.hemisphere or plan.subject.hemisphere
        return plan.add(
            ["transforms", store],
            about,
            {**inputs, **said, "images": plan.choices(section, plan.mri)},
            partial(_series_work.fit_section, section, plan.mri, side, placement, settings, advice),
            needs=(section.key, plan.mri.key, placement),
            part=name,
            accepted=sample.is_accepted,
        )

    def make_consistent(self, placed: Mapping[str, Placed]) -> dict[str, str]:
        """The jobs that correct close sections by their neighbours. Returns each sample's."""
        plan = self._plan
        keys: dict[str, str] = {}
        for run in self._dense:
            settings, inputs = plan.preset(*run.preset)
            names = list(run.numbers)
            for first in range(0, len(names), _WINDOW):
                seen = {
                    n: placed[n]
                    for n in names[max(first - _OVERLAP, 0) : first + _WINDOW + _OVERLAP]
                }
                numbers = {name: run.numbers[name] for name in seen}
                key = plan.add(
                    [
                        f"searches/neighbours/{'blocks' if run.is_block else 'series'}",
                        run.name,
                        str(first + 1),
                    ],
                    {"step": f"neighbours in {run.name} from {names[first]}", "kind": "search"},
                    {**inputs, "samples": numbers},
                    partial(
                        _series_work.agree_with_neighbours, seen, numbers, plan.mri, settings.serial
                    ),
                    needs=(plan.mri.key,),
                    wants=tuple(key for each in seen.values() for key in each.keys),
                )
                keys |= dict.fromkeys(names[first : first + _WINDOW], key)
        return keys

    def reconstruct(self, stacks: Mapping[str, str]) -> None:
        """A volume for each stain of each series, and of the mosaic."""
        plan, subject = self._plan, self._plan.subject
        volumes = {run.name: [run] for run in self._runs if not run.is_block}
        volumes["mosaic"] = [run for run in self._runs if run.is_block]
        for name, runs in volumes.items():
            by_stain: dict[str, list[Listed]] = {}
            for run in runs:
                stains = (
                    stain for sample in run.numbers for stain in subject.samples[sample].stains
                )
                for stain in dict.fromkeys(stains):
                    numbers = {
                        s: n for s, n in run.numbers.items() if stain in subject.samples[s].stains
                    }
                    gap = (
                        _Run(run.name, run.is_block, numbers, run.step, ()).gap
                        if len(numbers) > 1
                        else run.gap
                    )
                    by_stain.setdefault(stain, []).extend(
                        Listed(
                            sample, stacks[sample], run.name, run.is_block, number, gap, run.step
                        )
                        for sample, number in numbers.items()
                    )
            own = subject.series[name].voxel_size if name in subject.series else None
            for stain, listed in by_stain.items():
                voxel = own or subject.voxel_size
                plan.add(
                    ["volumes", name, stain],
                    {
                        "volume": name,
                        "volume_of": stain,
                        "step": f"{stain} volume",
                        "kind": "volume",
                    },
                    {
                        "voxel_size": voxel,
                        "sections": [list(vars(each).values()) for each in listed],
                    },
                    partial(write_volume, stain, listed, plan.mri.key, voxel),
                    needs=(plan.mri.key,),
                    wants=tuple(each.stack for each in listed),
                )

    def _is_close(self, run: _Run) -> bool:
        serial = self._plan.preset(*run.preset)[0].serial
        near = run.step is None or run.step * run.gap <= serial.up_to.millimetres(0) * 1.001
        return near and serial.neighbours > 0 and len(run.numbers) > 2

    def _place(self, run: _Run) -> str:
        plan, series = self._plan, self._plan.subject.series[run.name]
        settings, inputs = plan.preset(*run.preset)
        where: dict[str, Any] = {
            "plane": series.plane,
            "centre": series.centre,
            "hemisphere": series.hemisphere or plan.subject.hemisphere,
        }
        sections = {name: (self._guides[name], number) for name, number in run.numbers.items()}
        images = [self._guides[name] for name in run.numbers]
        return plan.add(
            ["searches/series", run.name],
            {"volume": run.name, "step": "place the series", "kind": "search"},
            {
                **inputs,
                **where,
                "spacing": run.step,
                "numbers": run.numbers,
                "images": plan.choices(*images, plan.mri),
            },
            partial(
                _series_work.place, sections, series.spacing, plan.mri, settings, Hints(**where)
            ),
            needs=(plan.mri.key,),
            wants=tuple(image.key for image in images),
        )
