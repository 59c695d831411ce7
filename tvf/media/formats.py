"""What readers give and writers take, loudspeaker layouts, and the formats that we write.

The output's name chooses the container. The input chooses the codec, the depth and the bit rate.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr

from tvf.errors import TvfError

BLOCK = 16_384
BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
FLOATS = ("FLOAT", "DOUBLE")
DEEP = ("PCM_24", "PCM_32", *FLOATS)
ATTACK_S = 0.003  # the limiter's gain falls for this long before a peak
RELEASE_S = 0.05  # and recovers for this long after it, which spans several periods of a voice
CEILING = 0.99  # where it puts the peak
Speakers = tuple[str, ...]  # where each channel is played, by FFmpeg's names


@dataclass
class Timing:
    """Where a sound track lies against its picture. The reader fills this in as it goes."""

    start_s: float = 0.0
    slips: deque[tuple[int, int]] = field(default_factory=deque)  # from this sample, stamps are so many late
    primed: bool = False  # the sound opens with its last encoder's delay, which the file does not mark


@dataclass
class Recording:
    """An open recording. `blocks` yields float64 arrays (samples, channels), and raises if it ends early."""

    rate: int
    channels: int
    subtype: str  # libsndfile's name for the sample format, such as PCM_24
    frames: int | None  # the length that the header promises, if any
    blocks: Iterator[np.ndarray]
    speakers: Speakers = ()  # if the file names them
    codec: str = "pcm"  # FFmpeg's name for it
    bit_rate: int | None = None  # of a lossy codec, in bits a second
    timing: Timing = field(default_factory=Timing)

    def read_ahead(self) -> None:
        """Decode the first samples, without taking them. Only then is the start of `timing` known."""
        self.blocks = chain(list(islice(filter(len, self.blocks), 1)), self.blocks)


@dataclass
class Report:
    """Collects warnings. Lost sound is an error, unless the user asked to salvage what is there."""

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


class Limiter:
    """Dips the gain of all channels smoothly around each sample that would clip. Other samples keep every bit."""

    def __init__(self, rate: float, channels: int) -> None:
        self.attack = round(ATTACK_S * rate)
        self.deepest = 0.0  # of the cuts, each a share of the amplitude
        self._release = np.cos(np.linspace(0, np.pi / 2, round(RELEASE_S * rate))) ** 2
        self._held = np.empty((0, channels))
        self._cuts = np.zeros(len(self._release))  # for the held samples, and those that follow

    def process(self, block: np.ndarray, bits: int, hold: int = 0) -> np.ndarray:
        """All that has come but the last `hold` samples. With fewer than `attack` held, a dip may be steeper."""
        sound = np.concatenate([self._held, block])
        cuts = np.concatenate([self._cuts, np.zeros(len(block))])
        over = np.flatnonzero(np.abs(block) > 1 + 2.0**-bits) // block.shape[1] + len(self._held)
        for place, cut in zip(over, 1 - CEILING / np.abs(sound[over]).max(axis=1)):
            if cut > cuts[place]:
                lead = min(place, self.attack)
                dip = cut * np.concatenate([np.hanning(2 * lead + 1)[:lead], self._release])
                span = cuts[place - lead :][: len(dip)]
                np.maximum(span, dip, out=span)
                self.deepest = max(self.deepest, cut)
        ready = max(len(sound) - hold, 0)
        self._held = sound[ready:]
        self._cuts = cuts[ready:]
        return sound[:ready] * (1 - cuts[:ready, None])


def limited(sound: Recording, subtype: str, report: Report, live: bool = False) -> Iterator[np.ndarray]:
    """The blocks, kept within a sample format's range. Each waits for the next, or if `live` only its end does."""
    if subtype in FLOATS:
        yield from sound.blocks
        return
    limiter = Limiter(sound.rate, sound.channels)
    bits = BITS.get(subtype, 16)
    for block in filter(len, sound.blocks):
        yield limiter.process(block, bits, max(limiter.attack, 0 if live else len(block)))
    yield limiter.process(np.empty((0, sound.channels)), bits)
    if limiter.deepest:
        depth_db = -20 * np.log10(1 - limiter.deepest)
        report.note(f"peaks that would have clipped were turned down, by at most {depth_db:.1f} dB")


def quantised(block: np.ndarray, subtype: str) -> np.ndarray:
    """Floats within full scale, rounded to a sample format. An unchanged sample keeps every bit."""
    if subtype in FLOATS:
        return block
    bits = BITS.get(subtype, 16)
    scale = 2.0 ** (bits - 1)
    if subtype not in BITS:
        return block.clip(-1, 1 - 1 / scale)
    return np.rint(block * scale).clip(-scale, scale - 1).astype(np.int32) << (32 - bits)


# WAV keeps the centre of 5.1 in the third channel, and Ogg in the second. So writers go by speakers' names.
MASK_ORDER = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR".split()  # noqa: SIM905
OGG_ORDER = ("FL", "FC", "FR", "SL", "SR", "BL", "BR", "BC", "LFE")
USUAL_MASKS = {1: 0x4, 2: 0x3, 3: 0x7, 4: 0x33, 5: 0x37, 6: 0x3F, 7: 0x70F, 8: 0x63F}


def from_mask(mask: int, channels: int) -> Speakers:
    """The speakers of a WAV channel mask, if it has one for each channel."""
    speakers = tuple(name for bit, name in enumerate(MASK_ORDER) if mask >> bit & 1)
    return speakers if len(speakers) == channels else ()


def mask_of(speakers: Speakers) -> int:
    """The WAV channel mask, or 0 for mono and stereo, which need none."""
    return 0 if speakers in (("FC",), ("FL", "FR")) else sum(1 << MASK_ORDER.index(name) for name in speakers)


def usual_speakers(channels: int) -> Speakers:
    """Those of a file that names none."""
    return from_mask(USUAL_MASKS.get(channels, 0), channels)


def at_back(speakers: Speakers) -> Speakers:
    """The layout with a lone side pair called the back pair, since formats disagree on its name."""
    renamed = {} if "BL" in speakers else {"SL": "BL", "SR": "BR"}
    return tuple(renamed.get(name, name) for name in speakers)


def in_mask_order(speakers: Speakers) -> Speakers:
    """The same speakers in the order of WAV, FLAC and FFmpeg."""
    return tuple(sorted(speakers, key=MASK_ORDER.index))


def channel_order(like: Recording, wanted: Speakers) -> list[int]:
    """The channel for each of the `wanted` speakers. Those with no match take what is left, in order."""
    have = at_back(like.speakers or usual_speakers(like.channels))
    if not have or not wanted:
        return list(range(like.channels))
    spare = (channel for channel, name in enumerate(have) if name not in at_back(wanted))
    return [have.index(name) if name in have else next(spare) for name in at_back(wanted)]


class Format(NamedTuple):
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
    ".ts": Format("mpegts", "aac", also=(*_COMMON, "opus"), streams=True),
    ".mts .m2ts": Format("m2ts", "ac3", also=(*_COMMON, "opus"), streams=True),  # Blu-ray players expect AC-3
    ".mpg .mpeg .vob": Format("vob", "mp2", also=("mp3", "ac3"), streams=True),
    ".flv": Format("flv", "aac", also=("mp3",), streams=True),
    ".wmv .asf": Format("asf", "mp3", "pcm", streams=True),
}
FORMATS = {suffix: kind for suffixes, kind in _SUFFIXES.items() for suffix in suffixes.split()}
LOSSY = (*_COMMON, "opus", "vorbis")
# For each channel. A few kilobits a second serve a telephone codec and would ruin MP3, so a new codec has a floor.
DEFAULT_BIT_RATE = 96_000
LEAST_BIT_RATE = 32_000


def format_of(path: Path) -> Format:
    """The format that a name asks for."""
    if path.suffix.lower() not in FORMATS:
        raise TvfError(f"cannot tell the format from the name; end it with one of {' '.join(FORMATS)}")
    return FORMATS[path.suffix.lower()]


def plain_codec(like: Recording) -> str:
    """A recording's codec, with every depth of PCM under one name."""
    return "pcm" if re.fullmatch(r"pcm_([suf]\d.*|alaw|mulaw)", like.codec) else like.codec


def codec_for(kind: Format, like: Recording, bit_rate: int | None = None) -> str:
    """The input's codec if the format takes it, or else one that is lossy only if that was, or by `bit_rate`."""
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


def bit_rate_for(codec: str, like: Recording) -> int:
    """The input's bit rate, or a generous one if it has none."""
    if like.bit_rate and codec == like.codec:
        return like.bit_rate
    floor = LEAST_BIT_RATE if like.bit_rate else DEFAULT_BIT_RATE
    return max(like.bit_rate or 0, min(floor, 4 * like.rate) * like.channels)
