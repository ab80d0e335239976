"""A stain's cells and annotations, and an atlas's names, kept with the results."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from histozarr.formats._annotations import read_annotations
from histozarr.formats._detections import read_cells
from histozarr.formats._label_names import read_label_names
from histozarr.formats._opening import open_image
from histozarr.study._jobs.context import Context
from histozarr.study._jobs.job import File, Job, Ref
from histozarr.study._steps.planner import Planner
from histozarr.study._steps.saving import save_notes


@dataclass(frozen=True, kw_only=True)
class ImportTable(Job):
    """Reads one such file, of the image that it speaks of."""

    role = "import"

    content: Literal["cells", "annotations", "names"]
    table: File
    image: Ref

    def run(self, context: Context) -> None:
        path, image = Path(self.table.path), open_image(context.location(self.image))
        notes: Any
        if self.content == "cells":
            notes = list(read_cells(path, image))
        elif self.content == "annotations":
            notes = list(read_annotations(path, image).items())
        else:
            notes = list(read_label_names(path).items())
        save_notes(context, notes)


def plan_table(
    plan: Planner, content: Any, path: str, image: Ref, *names: str, **about: Any
) -> Ref:
    """Plan that. `names` end in that of the stain or map."""
    described = plan.about([f"tables/{content}", *names], f"{content} of {names[-1]}", **about)
    return plan.add(
        ImportTable(about=described, content=content, table=plan.file(path), image=image)
    )
