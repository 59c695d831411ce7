"""Turning a recording into packets that carry the right times.

An encoder accepts only some rates, layouts and bit rates, and delays the sound by some samples. PyAV tells us
little of that, so we try each choice on a moment of silence.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any

import av
import numpy as np

from tvf.errors import TvfError
from tvf.media.decoding import shift, speakers_of
from tvf.media.formats import (
    BITS,
    BOXED,
    FLOATS,
    LOSSY,
    USUAL,
    Quantiser,
    Recording,
    Timing,
    at_back,
    channel_order,
    in_mask_order,
    plain_codec,
    silence,
)
from tvf.media.sndfile import write_vorbis


@dataclass(frozen=True)
class Coding:
    """An encoder's settings."""

    encoder: str
    rate: int
    layout: str
    subtype: str  # what the samples are rounded to first
    sample_format: str
    bit_rate: int = 0
    options: dict[str, str] = field(default_factory=dict)

    def configure(self, context: Any) -> Any:
        context.sample_rate, context.layout, context.format = self.rate, self.layout, self.sample_format
        context.bit_rate, context.options = self.bit_rate, dict(self.options)
        context.time_base = Fraction(1, self.rate)
        return context

    def frame(self, block: np.ndarray, position: int) -> Any:
        stored = "s32" if block.dtype == np.int32 else "dbl"
        frame = av.AudioFrame.from_ndarray(block.reshape(1, -1), format=stored, layout=self.layout)
        frame.sample_rate, frame.pts, frame.time_base = self.rate, position, Fraction(1, self.rate)
        return frame


def delay_of(coding: Coding) -> int | None:
    """The samples that an encoder puts before the sound, or None if it refuses these settings."""
    try:
        context = coding.configure(av.CodecContext.create(coding.encoder, "w"))
        packets = context.encode(coding.frame(np.zeros((2048, context.channels)), 0)) + context.encode(None)
    except (av.FFmpegError, ValueError):
        return None
    return -(packets[0].pts or 0)


ENCODERS = {"mp3": "libmp3lame", "opus": "libopus"}
PCM = {"PCM_U8": "u8", "PCM_24": "s24le", "PCM_32": "s32le", "FLOAT": "f32le", "DOUBLE": "f64le"}


def rates_of(codec: str) -> list[int]:
    """The sample rates that a codec is limited to, if it is."""
    return (
        sorted(av.Codec(ENCODERS.get(codec, codec), "w").audio_rates or [])
        if codec in LOSSY and codec != "vorbis"
        else []
    )


def _depth(codec: str, like: Recording) -> Coding:
    """The encoder and the sample format."""
    if codec == "pcm":
        encoder = (
            like.codec
            if plain_codec(like) == "pcm" and like.codec.startswith("pcm_")
            else f"pcm_{PCM.get(like.subtype, 's16le')}"
        )
        subtype = like.subtype if like.subtype in (*BITS, *FLOATS) else "PCM_16"
        wanted = ""
    elif codec in LOSSY:
        encoder, subtype, wanted = ENCODERS.get(codec, codec), "LOSSY", "flt"
    elif codec == "wavpack" and like.subtype in FLOATS:
        encoder, subtype, wanted = codec, "FLOAT", "flt"
    else:
        deep = like.subtype in ("PCM_24", "PCM_32", *FLOATS)
        encoder, subtype, wanted = codec, "PCM_24" if deep else "PCM_16", "s32" if deep else "s16"
    formats = [kind.name for kind in av.Codec(encoder, "w").audio_formats or []]
    return Coding(
        encoder, like.rate, "", subtype, next((name for name in formats if wanted in name), formats[0])
    )


# MP3 has a list of constant bit rates. An input with a variable one gets the nearest to its average.
MP3_KBPS = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 192, 224, 256, 320)


def _with_bit_rate(coding: Coding, codec: str, bit_rate: int, channels: int) -> Coding:
    """The nearest bit rate that the codec has."""
    if codec in ("mp3", "mp2"):
        steps = [
            1000 * kbps
            for kbps in MP3_KBPS
            if (kbps >= 32 and kbps != 144 if coding.rate >= 32_000 else kbps <= 160)
        ]
        steps = [step for step in steps if step <= 64_000 or coding.rate >= 16_000] + [384_000] * (
            codec == "mp2"
        )
        return replace(coding, bit_rate=min(steps, key=lambda step: abs(step - bit_rate)))
    if codec == "opus":
        return replace(coding, bit_rate=min(bit_rate, 256_000 * channels), options={"vbr": "constrained"})
    most = {"aac": 6 * coding.rate * channels, "ac3": 640_000}.get(codec, bit_rate)
    return replace(coding, bit_rate=min(bit_rate, most) if codec in LOSSY else 0)


def _layouts(codec: str, like: Recording) -> list[str]:
    """We try the input's own layout first, then the usual one for so many channels, then any that the codec has."""
    own = [like.speakers, at_back(like.speakers)][
        :: -1 if codec == "aac" else 1
    ]  # few players know AAC's 5.1(side)
    named = [
        "+".join(in_mask_order(speakers)) for speakers in (*own, USUAL.get(like.channels, ())) if speakers
    ]
    unnamed = [f"{like.channels}C"]
    if codec == "pcm" and not like.speakers and like.channels > 2:
        return unnamed
    return [
        *named,
        *{7: ["6.1(back)"], 8: ["7.1(wide)"]}.get(like.channels, []),
        f"{like.channels}c",
        *unnamed,
    ]


def choose_coding(codec: str, like: Recording, bit_rate: int) -> Coding:
    """Settings for a recording that the encoder accepts."""
    coding = _with_bit_rate(_depth(codec, like), codec, bit_rate, like.channels)
    if codec == "opus" and like.channels > 2:  # left to itself, FFmpeg shuffles five or seven channels
        coding.options["mapping_family"] = "1" if like.channels in USUAL else "255"
    for layout in _layouts(codec, like):
        if delay_of(replace(coding, layout=layout)) is not None:
            return replace(coding, layout=layout)
    at = f" and {bit_rate / 1000:g} kb/s" if codec in LOSSY and codec not in ("mp3", "aac") else ""
    raise TvfError(f"{codec} cannot hold {like.channels} channels at {like.rate} Hz{at}; choose .wav or .mkv")


def _marks_delay(container: str, start: int) -> bool:
    """Some containers cannot mark an encoder's delay, which then plays as a moment of near silence. If the input
    began with such a moment from the same codec, the new one takes its place. Otherwise each pass would make
    the sound a little longer.
    """
    return container in ("mp3", "ogg", "matroska", "webm") or (container in BOXED and start <= 0)


def _slipped(packets: Iterator[Any], timing: Timing, rate: int, start: int) -> Iterator[Any]:
    """Packets with the same small steps in their times as the input's, and still in order."""
    late, last_s = 0, -np.inf
    for packet in packets:
        time_s = float(packet.pts * packet.time_base)
        while timing.slips and timing.slips[0].sample <= time_s * rate - start:
            late = timing.slips.popleft().late
        by_s = max(late / rate, last_s + 0.002 - time_s) if late or time_s < last_s else 0
        shift(packet, by_s)
        last_s = time_s + by_s
        yield packet


FRAME = 1024  # PCM makes a packet of each frame, and time stamps can step only between packets


class Encoder:
    """One sound track of an output. With `in_step`, it keeps the input's place against the picture."""

    def __init__(self, like: Recording, coding: Coding, in_step: bool) -> None:
        self.like, self.coding, self.in_step = like, coding, in_step
        self.quantiser, self.samples = Quantiser(coding.subtype), 0

    @property
    def clipped(self) -> int:
        return self.quantiser.clipped

    def add_to(self, container: Any) -> Any:
        self.stream = container.add_stream(self.coding.encoder, rate=self.coding.rate)
        self.coding.configure(self.stream.codec_context)
        return self.stream

    def packets(self, container: str, origin_s: float) -> Iterator[Any]:
        like, timing = self.like, self.like.timing
        blocks: Iterator[np.ndarray] = (block for block in like.blocks if len(block))
        blocks = chain([next(blocks, np.empty((0, like.channels)))], blocks)  # the start is known only now
        start = round((timing.start_s - origin_s) * like.rate) if self.in_step else 0
        delay, same = delay_of(self.coding) or 0, self.stream.codec_context.codec.canonical_name == like.codec
        skip = delay if same and timing.primed and not _marks_delay(container, start) else 0
        if container == "avi" and self.in_step:  # which has no times: the first packet plays at zero
            blocks, skip, start = (
                chain(silence(start, like.channels), blocks),
                delay - min(start, 0),
                min(start, 0),
            )
        packets = self._encoded(blocks, start, skip)
        return _slipped(packets, timing, like.rate, start) if self.in_step and container != "avi" else packets

    def _encoded(self, blocks: Iterator[np.ndarray], start: int, skip: int) -> Iterator[Any]:
        order = channel_order(self.like.speakers, speakers_of(self.stream), self.like.channels)
        for block in (whole[at : at + FRAME] for whole in blocks for at in range(0, len(whole), FRAME)):
            first = max(skip - self.samples, 0)
            if len(block) > first:
                frame = self.coding.frame(self.quantiser(block[first:, order]), start + self.samples + first)
                yield from self.stream.encode(frame)
            self.samples += len(block)
        yield from self.stream.encode(None)


class VorbisEncoder:
    """An `Encoder` for Vorbis.

    PyAV has no usable Vorbis encoder. libsndfile writes the track to a scratch file, and its packets are
    copied from there.
    """

    def __init__(self, like: Recording, bit_rate: int, scratch: Path, in_step: bool) -> None:
        self.like, self.scratch, self.in_step = like, scratch, in_step
        self.clipped = write_vorbis(scratch, like, bit_rate)

    def add_to(self, container: Any) -> Any:
        with av.open(str(self.scratch), format="ogg") as source:
            self.samples = source.streams.audio[0].duration
            self.stream = container.add_stream_from_template(source.streams.audio[0])
        return self.stream

    def packets(self, container: str, origin_s: float) -> Iterator[Any]:
        start = round((self.like.timing.start_s - origin_s) * self.like.rate) if self.in_step else 0
        return _slipped(self._copied(start), self.like.timing, self.like.rate, start)

    def _copied(self, start: int) -> Iterator[Any]:
        with av.open(str(self.scratch), format="ogg") as source:
            for packet in source.demux():
                if packet.size and packet.pts is not None:
                    packet.pts = packet.dts = max(packet.pts + start, 0)  # the first packet gives no sound
                    packet.stream = self.stream
                    yield packet
