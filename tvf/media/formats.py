"""The formats that we write, and the codec, depth and bit rate that a recording gets in each.

The output's name chooses the container, and the input chooses the rest.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tvf.errors import TvfError
from tvf.media.recording import Recording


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
