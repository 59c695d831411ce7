"""PCM, FLAC and Vorbis samples, and putting our own header in front of them.

libsndfile encodes the samples. It has no place for most of what a file holds beside them, so a second pass
copies them behind a fuller header.
"""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from tvf.errors import TvfError
from tvf.files import atomic, signals_held
from tvf.media.chunks import AIFF, CAF, W64, WAV, Chunk, header, read_chunks, sound_place, wav_format
from tvf.media.formats import (
    BITS,
    BLOCK,
    FLOATS,
    OGG_ORDER,
    USUAL,
    Quantiser,
    Recording,
    Speakers,
    channel_order,
    in_mask_order,
    mask_of,
)
from tvf.media.framing import Excerpt, copy, native_name
from tvf.media.metadata import COMMENTS, PICTURE, Extras, flac_blocks
from tvf.media.own_output import BLANK
from tvf.media.tags import flac_picture, tag_chunks, vorbis_comments


def subtype_for(container: str, like: Recording) -> str:
    """The sample format in a lossless container that is closest to the input's."""
    subtype = {"ALAC_20": "PCM_24", "ALAC_24": "PCM_24", "ALAC_32": "PCM_32"}.get(like.subtype, like.subtype)
    exact = [subtype] if subtype in (*BITS, *FLOATS, "ULAW", "ALAW") else []
    near = {"PCM_U8": ["PCM_S8"], "PCM_S8": ["PCM_U8"]}.get(
        subtype, ["PCM_24"] * (subtype in (*BITS, *FLOATS))
    )
    return next(kind for kind in (*exact, *near, "PCM_16") if soundfile.check_format(container, kind))


# libsndfile does not report a failure to write the last samples as it closes a file, so we open the file
# again and read its end.
WRITING_FAILED = "writing failed; is the disk full?"
SYSTEM_ERROR = 2  # libsndfile's code


class _Draft(soundfile.SoundFile):
    def flush(self) -> None:
        """Closing would otherwise wait for the disk, though the file is about to be copied and deleted."""


def _is_whole(name: str | bytes, samples: int) -> bool:
    with suppress(soundfile.LibsndfileError), soundfile.SoundFile(name) as sound:
        return sound.frames >= samples and sound.seek(samples - 1) + len(sound.read(1)) == samples
    return False


def _encode(
    path: Path, like: Recording, speakers: Speakers, container: str, subtype: str, level: float | None = None
) -> int:
    """Write the samples, with the channels in the order of `speakers`. Returns the samples clipped."""
    name = native_name(path)
    try:
        sound = _Draft(
            name, "w", like.rate, like.channels, subtype, format=container, compression_level=level
        )
    except soundfile.LibsndfileError as error:
        if error.code == SYSTEM_ERROR:
            raise TvfError(WRITING_FAILED) from error
        raise TvfError(
            f"this format cannot hold {like.channels} channels at {like.rate} Hz; choose .wav"
        ) from error
    quantiser, order = Quantiser(subtype), channel_order(like.speakers, speakers, like.channels)
    try:
        with sound:
            for block in like.blocks:
                for start in range(0, len(block), BLOCK):
                    sound.write(quantiser(block[start : start + BLOCK, order]))
    except (soundfile.LibsndfileError, AssertionError) as error:
        raise TvfError(WRITING_FAILED) from error
    if sound.frames and not _is_whole(name, sound.frames):
        raise TvfError(WRITING_FAILED)
    if not path.stat().st_size:
        raise TvfError("this format cannot hold a recording with no samples; choose .wav")
    return quantiser.clipped


@contextmanager
def rewriting(path: Path) -> Iterator[tuple[Excerpt, BinaryIO]]:
    """A file to read, and the file to write that will replace it."""
    with atomic(path) as temporary, path.open("rb") as old, temporary.open("wb") as new:
        yield Excerpt(old), new


# A WAV file is encoded as RF64, since we cannot always know beforehand whether it will pass 4 GB. Its new
# header makes it plain WAV if it has not.
FAMILY_OF = {"WAV": WAV, "RF64": WAV, "W64": W64, "AIFF": AIFF, "CAF": CAF}


def _description(file: Excerpt, like: Recording, container: str, subtype: str) -> list[Chunk]:
    """The chunks that say how the samples are stored."""
    family, speakers = FAMILY_OF[container], in_mask_order(like.speakers)
    if family in (WAV, W64):
        return [wav_format(subtype, like.rate, like.channels, speakers)]
    chunks = [chunk for chunk in read_chunks(file, family) if chunk.name in (b"FVER", b"COMM", b"desc")]
    by_mask = Chunk(
        b"CHAN" if family is AIFF else b"chan", struct.pack(">III", 1 << 16, mask_of(speakers), 0)
    )
    return [*chunks, by_mask] if mask_of(speakers) else chunks


def write_chunked(path: Path, like: Recording, container: str, extras: Extras) -> int:
    """Write WAV, RF64, W64, AIFF or CAF. Returns the samples clipped."""
    family, subtype = FAMILY_OF[container], subtype_for(container, like)
    clipped = _encode(
        path, like, in_mask_order(like.speakers), "RF64" if family is WAV else container, subtype
    )
    frames = soundfile.info(native_name(path)).frames
    with rewriting(path) as (old, new):
        sound = sound_place(old, family)
        assert sound
        width = {"FLOAT": 32, "DOUBLE": 64, **BITS}.get(subtype, 8) // 8
        size = frames * like.channels * width + {AIFF: 8, CAF: 4}.get(family, 0)
        chunks = _description(old, like, container, subtype)
        if family is WAV and subtype not in BITS:
            chunks.append(Chunk(b"fact", struct.pack("<I", min(frames, 2**32 - 1))))
        chunks += [Chunk(family.filler, BLANK), *tag_chunks(extras, family, like.rate)]
        new.write(header(family, old.at(0, 40), chunks, size, long=container == "RF64"))
        copy(old, new, sound.start, sound.start + size)
        new.write(bytes(size % 2 if family in (WAV, AIFF) else 0))
    return clipped


def write_flac(path: Path, like: Recording, extras: Extras) -> int:
    """Write FLAC. Returns the samples clipped."""
    speakers = in_mask_order(like.speakers)
    clipped = _encode(path, like, speakers, "FLAC", subtype_for("FLAC", like))
    mask = mask_of(speakers) if speakers != USUAL.get(like.channels) or like.channels > 4 else 0
    with rewriting(path) as (old, new):
        before = list(flac_blocks(old))
        blocks = [before[0], Chunk(COMMENTS, vorbis_comments(extras, False, mask)), *extras.flac_blocks]
        blocks += [Chunk(PICTURE, flac_picture(cover)) for cover in extras.covers]
        blocks = [block for block in blocks if len(block.body) < 2**24]
        new.write(b"fLaC")
        for number, (name, body) in enumerate(blocks, 1):
            new.write(bytes([name[0] | 0x80 * (number == len(blocks))]) + len(body).to_bytes(3) + body)
        copy(old, new, 4 + sum(4 + len(block.body) for block in before))
    return clipped


@signals_held()
def vorbis_bit_rate(level: float, rate: int, channels: int) -> int:
    """The nominal bit rate at a level of compression, or 0 if the encoder gives none.

    libsndfile takes a level of compression, not a bit rate. The encoder writes the rate that it aims for in
    its header, so we can search for the level without encoding any sound.
    """
    with soundfile.SoundFile(
        file := io.BytesIO(), "w", rate, channels, format="OGG", compression_level=level
    ) as sound:
        sound.write(np.zeros((1, channels)))
    return max(struct.unpack_from("<i", file.getvalue(), file.getvalue().index(b"\x01vorbis") + 20)[0], 0)


def vorbis_level(bit_rate: int, rate: int, channels: int) -> float:
    """The level of compression, from 0 to 1, whose bit rate is nearest."""
    known = min(rate, 48_000)  # above this the encoder states no rate
    low, high = 0.0, 1.0
    for _ in range(7):
        middle = (low + high) / 2
        low, high = (middle, high) if vorbis_bit_rate(middle, known, channels) > bit_rate else (low, middle)
    return min((low, high), key=lambda level: abs(vorbis_bit_rate(level, known, channels) - bit_rate))


def write_vorbis(path: Path, like: Recording, bit_rate: int) -> int:
    """Write Ogg Vorbis, with no tags. Returns the samples clipped."""
    level = vorbis_level(bit_rate, like.rate, like.channels)
    return _encode(path, like, OGG_ORDER.get(like.channels, ()), "OGG", "VORBIS", level)
