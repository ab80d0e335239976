"""Text files, in whichever encoding they were saved."""

import codecs
from pathlib import Path

from histozarr._errors import InputError

MAX_TEXT_BYTES = 10**9


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """A text file's content, in whichever encoding an editor or spreadsheet saved it."""
    try:
        with path.open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    if len(raw) > limit:
        raise InputError(f"{path}: is larger than the limit of {limit:,} bytes. Check the path.")
    try:
        return raw.decode(_encoding_of(raw[:200]))
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _encoding_of(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes) > 0:
            return encoding
    return "utf-8-sig"
