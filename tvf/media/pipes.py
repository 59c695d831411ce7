"""WAV and raw PCM on a pipe, where nothing can be sought and every block must move at once.

A program that writes WAV to a pipe cannot go back to fill in the length, and libsndfile waits for full
buffers. So we read and write the few header bytes ourselves, and move each block as soon as it is there.
"""

import io
import re
import struct
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import soundfile

from tvf.errors import TvfError, suggestion
from tvf.files import signals_held
from tvf.media.chunks import (
    EXTENSIBLE,
    LARGEST,
    UNFINISHED,
    UNKNOWN_SIZE,
    WAV,
    WAV_CODES,
    wav_format,
    wav_speakers,
)
from tvf.media.formats import Quantiser, Recording, Report, channel_order, in_mask_order

RAW = {
    "u8": "PCM_U8",
    "s16le": "PCM_16",
    "s24le": "PCM_24",
    "s32le": "PCM_32",
    "f32le": "FLOAT",
    "f64le": "DOUBLE",
}


def raw_subtype(name: str) -> str:
    """libsndfile's name for one of FFmpeg's raw formats."""
    if name not in RAW:
        raise TvfError(f"unknown raw format '{name}'; {suggestion(name, RAW)}")
    return RAW[name]


def _arriving(
    stream: io.BufferedIOBase, size: int | None, header_size: int, report: Report
) -> Iterator[bytes]:
    """The bytes of the sound, as they come.

    A header's size may be wrong in the same ways as a file's. On a pipe we cannot look ahead, so we judge
    when we get there.
    """
    left = size or 0
    while left and (chunk := stream.read1(min(65_536, left))):
        left -= len(chunk)
        yield chunk
    if left not in (0, header_size, max(header_size - 8, 0)):
        report.lost("truncated: the input ended early")
    if size is not None:
        following = stream.read(256)
        if len(following) < 256 or re.match(
            rb"\0?([ -~]{4}...\0|ID3|TAG|APETAGEX)|\0{256}", following, re.DOTALL
        ):
            return
        report.note(UNFINISHED)
        yield following
    yield from iter(lambda: stream.read1(65_536), b"")


def _decoded(chunks: Iterator[bytes], like: Recording, report: Report) -> Iterator[np.ndarray]:
    held, width = b"", like.channels * WAV_CODES[like.subtype][1] // 8
    options = {
        "samplerate": like.rate,
        "channels": like.channels,
        "subtype": like.subtype,
        "endian": "LITTLE",
    }
    for chunk in chunks:
        held += chunk
        if whole := len(held) - len(held) % width:
            with signals_held():
                block = soundfile.read(io.BytesIO(held[:whole]), format="RAW", always_2d=True, **options)[0]
            yield block
            held = held[whole:]
    if held.strip(b"\0") or len(held) > 1:  # WAV pads to an even size
        report.lost("truncated: the input ended early")


def read_raw(
    stream: io.BufferedIOBase,
    rate: int,
    channels: int,
    subtype: str,
    size: int | None = None,
    report: Report | None = None,
    header_size: int = 0,
) -> Recording:
    """Samples from a pipe, passed on as soon as they arrive. `size` is their length in bytes, if known."""
    report, frames = report or Report(), size and size * 8 // (channels * WAV_CODES[subtype][1])
    like = Recording(rate, channels, subtype, frames, iter([]))
    return replace(like, blocks=_decoded(_arriving(stream, size, header_size, report), like, report))


def read_wav(stream: io.BufferedIOBase, report: Report | None = None) -> Recording:
    """A WAV stream from a pipe."""
    head, layout = stream.read(12), b""
    if head[:4] not in (b"RIFF", b"RF64") or head[8:] != b"WAVE":
        raise TvfError("not a WAV stream; for raw PCM give --raw, --rate and --channels")
    header_size = len(head) + 8
    while True:
        name, size = struct.unpack("<4sI", stream.read(8).ljust(8, b"\xff"))
        if name == b"data" and len(layout) >= 16:
            break
        if size > 2**24:
            raise TvfError("truncated or damaged WAV header")
        body = stream.read(size + size % 2)
        layout, header_size = body if name == b"fmt " else layout, header_size + 8 + len(body)
    code, channels, rate, _, _, bits = struct.unpack("<HHIIHH", layout[:16])
    code = int.from_bytes(layout[24:26], "little") if layout.startswith(EXTENSIBLE) else code
    subtype = next((kind for kind, known in WAV_CODES.items() if known == (code, bits)), None)
    if subtype is None or not channels:
        raise TvfError("only integer or floating-point WAV can be read from a pipe")
    recording = read_raw(
        stream, rate, channels, subtype, size if 0 < size < UNKNOWN_SIZE else None, report, header_size
    )
    return replace(recording, speakers=wav_speakers(layout))


def write_pipe(stream: BinaryIO, blocks: Iterable[np.ndarray], like: Recording, raw: str | None) -> int:
    """Write WAV of open length, or raw PCM, flushing each block. Returns the samples clipped."""
    subtype, speakers = (
        raw or (like.subtype if like.subtype in WAV_CODES else "PCM_16"),
        in_mask_order(like.speakers),
    )
    if not raw:
        layout = WAV.packed([wav_format(subtype, like.rate, like.channels, speakers)])
        stream.write(WAV.opening(b"RIFF", LARGEST) + b"WAVE" + layout + WAV.opening(b"data", LARGEST))
    quantiser, order = Quantiser(subtype), channel_order(like.speakers, speakers, like.channels)
    for block in blocks:
        encoded = io.BytesIO()
        with signals_held():
            soundfile.write(encoded, quantiser(block[:, order]), like.rate, subtype, "LITTLE", "RAW")
        stream.write(encoded.getvalue())
        stream.flush()
    return quantiser.clipped
