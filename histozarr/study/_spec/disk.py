"""How much room a study's results will take, from its files' headers."""

import contextlib
import warnings
from pathlib import Path

from histozarr._errors import InputError
from histozarr.formats._conversion import has_jpeg_tiles, size_of
from histozarr.formats._opening import open_image
from histozarr.study._spec.study_file import Study
from histozarr.study._steps.convert import Convert
from histozarr.study._steps.plan import plan
from histozarr.study._steps.stack import MakeStack

_LOSSLESS = 0.5  # of the raw pixels, with the pyramid; slides are part glass
_OVER_JPEG = 12  # times the file: how a lossless store compares with JPEG tiles, at most
_COMPACT = 1.4  # likewise for a compact one
_PER_FIT = 4e5  # bytes
_STACK_SIDE = 800  # pixels, typically
_PER_VALUE = 1.5  # bytes, in a stack
_WORTH_SAVING = 5e9  # bytes


def disk_use(study: Study) -> str:
    """A sentence, with advice if `compact` would save much."""
    total = saving = 0.0
    for job in plan(study).values():
        if isinstance(job, Convert):
            lossless, compact = _sizes(job)
            total += compact if job.compact else lossless
            saving += 0 if job.compact or job.about.stain is None else lossless - compact
        elif isinstance(job, MakeStack):
            side = 50 / job.pixel_size if job.pixel_size else _STACK_SIDE
            total += side**2 * (len(job.layers) + 3) * _PER_VALUE
        elif job.role == "fit":
            total += _PER_FIT
    advice = f" With `compact: true`, about {_written(total - saving)}."
    return f"The results will take about {_written(total)}." + advice * (saving > _WORTH_SAVING)


def _sizes(job: Convert) -> tuple[float, float]:
    with contextlib.suppress(InputError, OSError), warnings.catch_warnings(action="ignore"):
        image = open_image(job.source.path, 1.0 if job.ndim == 2 else None, scene=job.scene)
        lossless = _LOSSLESS * size_of(image)
        if not has_jpeg_tiles(image):
            return lossless, lossless
        file = Path(job.source.path).stat().st_size
        return min(2 * lossless, _OVER_JPEG * file), _COMPACT * file
    return 0, 0


def _written(size: float) -> str:
    unit = min(max(int(len(f"{size:.0f}") - 1) // 3, 2), 4)
    return f"{float(f'{size / 1000**unit:.2g}'):g} {'MGT'[unit - 2]}B"
