"""The formats that we write, and the codec, depth and bit rate that a recording gets in each.

The output's name chooses the container, and the input chooses the rest.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr

from tvf.errors import TvfError

# What every reader returns and every writer takes, and how either reports a fault. A recording may be hours
# long, so it is never an array. It is a description and an iterator of blocks.

BLOCK = 16_384


class Slip(NamedTuple):
    """From `sample` on, the time stamps are `late` samples later than counting would give.

    Sound that goes with a picture also has a place in time. Its time stamps may not keep pace with its
    samples, because two clocks made them.
    """

    sample: int
    late: int


@dataclass
class Timing:
    """Where a sound track lies against its picture. The reader fills this in as it goes."""

    start_s: float = 0.0
    slips: deque[Slip] = field(default_factory=deque)
    primed: bool = False  # the sound opens with its last encoder's delay, which the file does not mark


@dataclass
class Recording:
    """An open recording. `blocks` yields float64 arrays (samples, channels), and raises if it ends early."""

    rate: int
    channels: int
    subtype: str  # libsndfile's name for the sample format, such as PCM_24
    frames: int | None  # the length that the header promises, if any
    blocks: Iterator[np.ndarray]
    tags: dict[str, str] = field(default_factory=dict)
    speakers: tuple[str, ...] = ()  # where each channel is played, if the file says
    codec: str = ""  # FFmpeg's name for it, if known
    bit_rate: int | None = None  # of a lossy codec, in bits a second
    timing: Timing = field(default_factory=Timing)


@dataclass
class Report:
    """Collects warnings, and decides whether lost sound is one of them or an error.

    Some faults cost no sound, and deserve a warning. The others stop the work, unless the user has asked for
    whatever can be saved.
    """

    salvage: bool = False
    notes: list[str] = field(default_factory=list)
    damaged: bool = False

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def lost(self, cause: str) -> None:
        if not self.salvage:
            raise TvfError(f"{cause}; tvf denoise --salvage takes what is there")
        if not self.damaged:  # one cut shows in several ways
            self.note(f"{cause}; took what is there")
        self.damaged = True


def gathered(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The same samples, in blocks of at least `BLOCK` but for the last.

    Three small tools for iterators of blocks. Codecs give a few hundred samples at a time, and gathering them
    saves calls.
    """
    held, count = [], 0
    for block in blocks:
        held.append(block)
        count += len(block)
        if count >= BLOCK:
            yield np.concatenate(held)
            held, count = [], 0
    if count:
        yield np.concatenate(held)


def silence(samples: int, channels: int) -> Iterator[np.ndarray]:
    """Zeros, a block at a time, since a gap can be long."""
    return (np.zeros((min(BLOCK, samples - done), channels)) for done in range(0, samples, BLOCK))


def resampled(blocks: Iterable[np.ndarray], channels: int, rate: int, wanted: int) -> Iterator[np.ndarray]:
    """Blocks at the `wanted` rate, with no delay."""
    if rate == wanted:
        yield from blocks
        return
    resampler = soxr.ResampleStream(rate, wanted, channels, "float64")
    for block in blocks:
        yield resampler.resample_chunk(np.ascontiguousarray(block))
    yield resampler.resample_chunk(np.empty((0, channels)), last=True)


# Which channel goes to which loudspeaker. WAV keeps the centre of 5.1 in the third channel, and Ogg keeps it
# in the second. Copying channels by number would move the dialogue to the right. So a layout is a tuple of
# speakers, by FFmpeg's names, and writers put the channels in their format's order.

Speakers = tuple[str, ...]


def _layouts(*layouts: str) -> dict[int, Speakers]:
    return {len(layout.split()): tuple(layout.split()) for layout in layouts}


# WAV gives each speaker one bit of a mask, and stores the channels in the order of those bits. A file that
# names no speakers is taken to have the usual ones.
MASK_ORDER = _layouts("FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR")[18]
USUAL = _layouts(
    "FC",
    "FL FR",
    "FL FR FC",
    "FL FR BL BR",
    "FL FR FC BL BR",
    "FL FR FC LFE BL BR",
    "FL FR FC LFE BC SL SR",
    "FL FR FC LFE BL BR SL SR",
)
OGG_ORDER = _layouts(
    "FC",
    "FL FR",
    "FL FC FR",
    "FL FR BL BR",
    "FL FC FR BL BR",
    "FL FC FR BL BR LFE",
    "FL FC FR SL SR BC LFE",
    "FL FC FR SL SR BL BR LFE",
)


def checked(speakers: Speakers, channels: int) -> Speakers:
    """`speakers` if they name each channel once, else none."""
    return speakers if len(set(speakers) & set(MASK_ORDER)) == len(speakers) == channels else ()


def from_mask(mask: int, channels: int) -> Speakers:
    """The speakers of a WAV channel mask."""
    return checked(tuple(name for bit, name in enumerate(MASK_ORDER) if mask >> bit & 1), channels)


def mask_of(speakers: Speakers) -> int:
    """The WAV channel mask, or 0 for mono and stereo, which need none."""
    plain = speakers in (USUAL[1], USUAL[2])
    return 0 if plain else sum(1 << MASK_ORDER.index(name) for name in speakers)


def at_back(speakers: Speakers) -> Speakers:
    """The layout with a lone side pair called the back pair.

    Formats disagree on whether a single pair of surround speakers is at the side or at the back. It is the
    same pair.
    """
    renamed = {} if "BL" in speakers else {"SL": "BL", "SR": "BR"}
    return tuple(renamed.get(name, name) for name in speakers)


def in_mask_order(speakers: Speakers) -> Speakers:
    """The same speakers in the order of WAV, FLAC and FFmpeg."""
    return tuple(sorted(speakers, key=MASK_ORDER.index))


def channel_order(speakers: Speakers, wanted: Speakers, channels: int) -> list[int]:
    """The channel for each of the `wanted` speakers. Those with no match take what is left, in order."""
    have, wanted = at_back(speakers or USUAL.get(channels, ())), at_back(wanted)
    if not have or not wanted:
        return list(range(channels))
    spare = (channel for channel, name in enumerate(have) if name not in wanted)
    return [have.index(name) if name in have else next(spare) for name in wanted]


@dataclass(frozen=True)
class Format:
    """A container, and the codecs that we put in it."""

    container: str  # libsndfile's name, in capitals, or FFmpeg's
    lossy: str = ""
    lossless: str = ""  # "pcm" stands for any depth
    also: tuple[str, ...] = ()  # codecs that it gets only if the input has them
    streams: bool = False  # whether it takes a picture and several sound tracks


_COMMON = ("aac", "mp3", "mp2", "ac3", "eac3")
_SUFFIXES = {
    ".wav .bwf": Format("WAV", lossless="pcm"),
    ".flac": Format("FLAC", lossless="flac"),
    ".ogg .oga": Format("ogg", "vorbis"),
    ".opus": Format("ogg", "opus"),
    ".mp3": Format("mp3", "mp3"),
    ".aiff .aif .aifc": Format("AIFF", lossless="pcm"),
    ".m4a .m4b .m4r": Format("ipod", "aac", "alac"),
    ".caf": Format("CAF", lossless="pcm"),
    ".w64": Format("W64", lossless="pcm"),
    ".rf64": Format("RF64", lossless="pcm"),
    ".aac": Format("adts", "aac"),
    ".wv": Format("wv", lossless="wavpack"),
    ".mka": Format("matroska", "opus", "flac", (*_COMMON, "vorbis", "alac", "wavpack", "pcm")),
    ".mkv": Format("matroska", "opus", "flac", (*_COMMON, "vorbis", "alac", "wavpack", "pcm"), streams=True),
    ".webm .weba": Format("webm", "opus", also=("vorbis",), streams=True),
    ".mp4 .m4v": Format("mp4", "aac", "alac", (*_COMMON, "opus", "flac"), streams=True),
    ".mov": Format("mov", "aac", "pcm", (*_COMMON, "alac"), streams=True),
    ".3gp": Format("3gp", "aac", streams=True),
    ".3g2": Format("3g2", "aac", streams=True),
    ".avi": Format("avi", "mp3", "pcm", _COMMON, streams=True),
    ".ts .mts .m2ts": Format("mpegts", "aac", also=(*_COMMON, "opus"), streams=True),
    ".mpg .mpeg .vob": Format("vob", "mp2", also=("mp3", "ac3"), streams=True),
    ".flv": Format("flv", "aac", also=("mp3",), streams=True),
    ".wmv .asf": Format("asf", "mp3", "pcm", streams=True),
}
BOXED = ("ipod", "mp4", "mov", "3gp", "3g2")  # the containers of the MP4 family
FORMATS = {suffix: kind for suffixes, kind in _SUFFIXES.items() for suffix in suffixes.split()}


def format_of(path: Path) -> Format:
    """The format that a name asks for."""
    if path.suffix.lower() not in FORMATS:
        raise TvfError(f"cannot tell the format from the name; end it with one of {' '.join(FORMATS)}")
    kind = FORMATS[path.suffix.lower()]
    blu_ray = path.suffix.lower() in (".mts", ".m2ts")  # whose players expect AC-3
    return replace(kind, container="m2ts", lossy="ac3") if blu_ray else kind


# A recording keeps its codec wherever the format has room for it. Otherwise a lossless one stays lossless, as
# does one whose codec we cannot write at all.
BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
FLOATS = ("FLOAT", "DOUBLE")
LOSSY = (*_COMMON, "opus", "vorbis")


def plain_codec(like: Recording) -> str:
    """A recording's codec, with every depth of PCM under one name."""
    codec = like.codec or {"OPUS": "opus", "VORBIS": "vorbis"}.get(like.subtype, "pcm")
    return "pcm" if re.fullmatch(r"pcm_([suf]\d.*|alaw|mulaw)", codec) else codec


def codec_for(kind: Format, like: Recording, bit_rate: int | None = None) -> str:
    """The codec to write. Asking for a bit rate asks for a lossy one."""
    own = plain_codec(like)
    if like.subtype == "OPUS" and kind.container == "ogg":
        return "opus"
    if bit_rate and kind.lossy and own not in LOSSY:
        return kind.lossy
    if own in (kind.lossy, kind.lossless, *kind.also):
        return own
    if kind.container == "ipod":
        return "alac" if like.subtype in ("PCM_16", "PCM_24") else "aac"
    return (kind.lossy or kind.lossless) if own in LOSSY else (kind.lossless or kind.lossy)


# A few kilobits a second serve a telephone codec and would ruin MP3, so a change of codec has a floor.
DEFAULT_BIT_RATE, LEAST_BIT_RATE = 96_000, 32_000  # for each channel


def bit_rate_for(codec: str, like: Recording) -> int:
    """The input's bit rate, or a generous one if it has none."""
    default, least = (min(bits, 4 * like.rate) * like.channels for bits in (DEFAULT_BIT_RATE, LEAST_BIT_RATE))
    if not like.bit_rate:
        return default
    return like.bit_rate if codec == plain_codec(like) else max(like.bit_rate, least)


def parse_bit_rate(text: str) -> int:
    """Bits a second, from 128k, 128 or 128000."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?(k(?:b|bps|b/s|bit/s)?)?", text.strip().lower())
    value = float(found[1]) if found else 0
    value *= 1000 if found and (found[2] or value < 4000) else 1
    if not 4000 <= value <= 4e6:
        raise TvfError(f"--bitrate must be from 4k to 4000k, such as 128k; got '{text}'")
    return round(value)


class Quantiser:
    """Makes float blocks fit a sample format, counting the samples that it has to clip.

    We round and clip the samples ourselves, so that an unchanged sample keeps every bit, a loud one never
    wraps round, and the user can be told how many were clipped.
    """

    def __init__(self, subtype: str) -> None:
        self.subtype, self.clipped = subtype, 0

    def __call__(self, block: np.ndarray) -> np.ndarray:
        if self.subtype in FLOATS:
            return block
        bits = BITS.get(self.subtype, 16)
        scale = 2.0 ** (bits - 1)
        steps = np.rint(block * scale)
        self.clipped += int(np.count_nonzero(np.abs(steps) > scale))
        if self.subtype not in BITS:
            return block.clip(-1, 1 - 1 / scale)
        return steps.clip(-scale, scale - 1).astype(np.int32) << (32 - bits)
