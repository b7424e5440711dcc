"""This module gives a Zarr array decoders that stop at a limit. Zarr's own unpack a chunk whole, whatever its size.

It imports Zarr, so it is itself imported only when a store is read.
"""

import asyncio
import dataclasses
import math
from typing import Any

import imagecodecs
import zarr
from numcodecs.abc import Codec
from zarr.abc.codec import BytesBytesCodec
from zarr.codecs import ShardingCodec

COMPRESSORS = ("blosc", "bz2", "gzip", "zlib", "zstd")
SLACK = 2**24  # bytes, since a filter may store wider samples than the array has


@dataclasses.dataclass(frozen=True)
class Decoder(Codec):  # type: ignore[misc]
    """This takes the place of the compressor in an array of format 2."""

    name: str
    limit: int
    codec_id = "bounded"

    def decode(self, buf: Any, out: None = None) -> bytes:
        data = bytes(buf)
        if self.name == "blosc" and int.from_bytes(data[12:16], "little") > len(data):  # it would read past the end
            raise ValueError("a chunk is cut short")
        try:
            return bytes(getattr(imagecodecs, f"{self.name}_decode")(data, out=self.limit))
        except RuntimeError as error:
            raise ValueError(f"a chunk is corrupt, or larger than the store says ({error})") from error

    def encode(self, buf: Any) -> bytes:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class DecodingStep(BytesBytesCodec):
    """This takes the place of a compressor in an array of format 3."""

    decoder: Decoder

    async def _decode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        return chunk_spec.prototype.buffer.from_bytes(
            await asyncio.to_thread(self.decoder.decode, chunk_data.to_bytes())
        )

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        raise NotImplementedError


def bounded(array: Any) -> Any:
    """Return the array, for reading, with its usual compressors replaced."""
    metadata = array.metadata
    limit = 2 * math.prod(array.chunks) * array.dtype.itemsize + SLACK
    if metadata.zarr_format == 3:
        metadata = dataclasses.replace(metadata, codecs=[_step(codec, limit) for codec in metadata.codecs])
    elif metadata.compressor and metadata.compressor.codec_id in COMPRESSORS:
        metadata = dataclasses.replace(metadata, compressor=Decoder(metadata.compressor.codec_id, limit))
    return zarr.Array(zarr.AsyncArray(metadata, array.store_path))


def _step(codec: Any, limit: int) -> Any:
    if isinstance(codec, ShardingCodec):
        return dataclasses.replace(codec, codecs=tuple(_step(inner, limit) for inner in codec.codecs))
    name = codec.to_dict()["name"].removeprefix("numcodecs.")
    return DecodingStep(Decoder(name, limit)) if name in COMPRESSORS else codec
