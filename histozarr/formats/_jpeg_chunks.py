"""Compact stores, whose chunks are JPEG streams: at full resolution, the scanner's own tiles."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import imagecodecs
import numpy as np
import zarr
from zarr.abc.codec import ArrayBytesCodec
from zarr.codecs import BytesCodec, ShardingCodec
from zarr.registry import register_codec

from histozarr.grids._grid import Array

NAME = "histozarr.jpeg"
_QUALITY = 80


@dataclass(frozen=True)
class JpegCodec(ArrayBytesCodec):
    """A Zarr v3 codec: a `(3, y, x)` chunk of 8-bit RGB is one whole JPEG stream."""

    is_fixed_size = False

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls()

    def to_dict(self) -> dict[str, Any]:
        return {"name": NAME, "configuration": {}}

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        raise NotImplementedError("The size of a JPEG stream depends on its content.")

    async def _decode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        values = await asyncio.to_thread(imagecodecs.jpeg8_decode, chunk_data.to_bytes())
        return chunk_spec.prototype.nd_buffer.from_numpy_array(np.moveaxis(values, -1, 0))

    async def _encode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        stream = await asyncio.to_thread(encode_chunk, chunk_data.as_numpy_array())
        return chunk_spec.prototype.buffer.from_bytes(stream)


register_codec(NAME, JpegCodec)


def encode_chunk(values: Array) -> bytes:
    """`(3, y, x)` values as a JPEG stream."""
    return bytes(imagecodecs.jpeg8_encode(np.dstack(list(values)), level=_QUALITY))


def create_jpeg_array(
    group: zarr.Group, shape: Sequence[int], tile: Sequence[int], shard: Sequence[int]
) -> None:
    """An empty `image` of JPEG chunks, white where it has none."""
    sharding = ShardingCodec(
        chunk_shape=(3, *tile), codecs=[JpegCodec()], index_codecs=[BytesCodec()]
    )
    group.create_array(
        "image",
        shape=(3, *shape),
        dtype="uint8",
        chunks=(3, *shard),
        serializer=sharding,
        compressors=None,
        fill_value=255,
        dimension_names=("c", "y", "x"),
    )


def whole_stream(tile: bytes, tables: bytes | None, is_rgb: bool) -> bytes:
    """A TIFF's JPEG tile as a stream that stands alone."""
    # Decoders take three unmarked components for YCbCr; Adobe's marker says that they are RGB.
    adobe = b"\xff\xee\x00\x0eAdobe\x00\x64\x00\x00\x00\x00\x00" if is_rgb else b""
    return tile[:2] + adobe + (tables[2:-2] if tables else b"") + tile[2:]
