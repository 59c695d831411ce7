"""Encoding sound through PyAV, and writing it into a container beside the other streams of the input.

PyAV tells little of what an encoder or a container accepts, so we find out by trying. The picture is never
decoded. Each track has a reader of its own, and their packets are merged by time, so memory stays flat.
"""

import heapq
import io
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import IO, Any

import av
import numpy as np
from av import Packet
from av.container import OutputContainer

from tvf.errors import TvfError, naming
from tvf.media import decoding, formats
from tvf.media.containers import Excerpt
from tvf.media.decoding import MP4, SPLICEABLE, codec_of, shift
from tvf.media.formats import BITS, DEEP, FLOATS, LOSSY, Recording, Report
from tvf.media.tags import Extras, meaningful

ENCODERS = {"mp3": "libmp3lame", "opus": "libopus"}
PCM = {"PCM_U8": "u8", "PCM_24": "s24le", "PCM_32": "s32le", "FLOAT": "f32le", "DOUBLE": "f64le"}
MPEG1_KBPS = (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)  # from 32 kHz up
MPEG2_KBPS = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)  # the first eight below 16 kHz
BOXED = ("ipod", "mp4", "mov", "3gp", "3g2")  # the containers of the MP4 family
FRAME = 1024  # PCM makes a packet of each frame, and time stamps can step only between packets


def rates_of(codec: str) -> list[int]:
    """The sample rates that a codec is limited to, if it is."""
    return sorted(av.Codec(ENCODERS.get(codec, codec), "w").audio_rates or []) if codec in LOSSY else []


def _nearest_bit_rate(codec: str, like: Recording, wanted: int) -> int:
    if codec not in ("mp3", "mp2"):
        most = {"opus": 256_000 * like.channels, "aac": 6 * like.rate * like.channels, "ac3": 640_000}
        return min(wanted, most.get(codec, wanted)) if codec in LOSSY else 0
    steps: tuple[int, ...] = MPEG2_KBPS if like.rate >= 16_000 else MPEG2_KBPS[:8]
    if like.rate >= 32_000:
        steps = (*MPEG1_KBPS, 384) if codec == "mp2" else MPEG1_KBPS
    return 1000 * min(steps, key=lambda kbps: abs(1000 * kbps - wanted))


def _layouts(codec: str, like: Recording) -> list[str]:
    """The input's own layout first, then the usual one for so many channels, then any that the codec has."""
    if codec == "pcm" and not like.speakers and like.channels > 2:
        return [f"{like.channels}C"]
    choices = [like.speakers, formats.at_back(like.speakers), formats.usual_speakers(like.channels)]
    if codec == "aac":  # few players know its 5.1(side)
        choices.insert(0, choices[1])
    named = ["+".join(formats.in_mask_order(speakers)) for speakers in choices if speakers]
    rare = {7: ["6.1(back)"], 8: ["7.1(wide)"]}.get(like.channels, [])
    return [*named, *rare, f"{like.channels}c", f"{like.channels}C"]


class Encoder:
    """One sound track of an output, with the settings nearest to the input's that the codec accepts."""

    def __init__(self, like: Recording, codec: str, bit_rate: int, report: Report) -> None:
        self.like = like
        self.report = report
        self.samples = 0
        self.name = ENCODERS.get(codec, codec)
        self.subtype = "PCM_24" if like.subtype in DEEP else "PCM_16"  # what the samples are rounded to
        if codec in LOSSY:
            self.subtype = "LOSSY"
        elif codec == "pcm":
            own = like.codec != "pcm" and formats.plain_codec(like) == "pcm"
            self.name = like.codec if own else f"pcm_{PCM.get(like.subtype, 's16le')}"
            self.subtype = like.subtype if like.subtype in (*BITS, *FLOATS) else "PCM_16"
        elif codec == "wavpack" and like.subtype in FLOATS:
            self.subtype = "FLOAT"
        wanted = {"PCM_16": "s16", "PCM_24": "s32"}.get(self.subtype, "flt")
        offered = [kind.name for kind in av.Codec(self.name, "w").audio_formats or []]
        self.sample_format = next((name for name in offered if wanted in name), offered[0])
        self.bit_rate = _nearest_bit_rate(codec, like, bit_rate)
        self.options = {"vbr": "constrained"} if codec == "opus" else {}
        if codec == "opus" and like.channels > 2:  # left to itself, FFmpeg shuffles five or seven channels
            self.options["mapping_family"] = "1" if like.channels <= 8 else "255"
        for layout in _layouts(codec, like):
            self.layout = layout
            with suppress(av.FFmpegError, ValueError):
                trial = self._configured(av.CodecContext.create(self.name, "w"))
                packets = trial.encode(self._frame(np.zeros((2048, like.channels)), 0)) + trial.encode(None)
                self.delay = -(packets[0].pts or 0)  # the samples that it puts before the sound
                return
        at = f" and {bit_rate / 1000:g} kb/s" if codec in LOSSY and codec not in ("mp3", "aac") else ""
        shape = f"{like.channels} channels at {like.rate} Hz{at}"
        raise TvfError(f"{codec} cannot hold {shape}; choose .wav or .mkv")

    def _configured(self, context: Any) -> Any:
        context.sample_rate = self.like.rate
        context.time_base = Fraction(1, self.like.rate)
        context.layout = self.layout
        context.format = self.sample_format
        context.bit_rate = self.bit_rate
        context.options = dict(self.options)
        return context

    def _frame(self, block: np.ndarray, position: int) -> av.AudioFrame:
        stored = "s32" if block.dtype == np.int32 else "dbl"
        frame = av.AudioFrame.from_ndarray(block.reshape(1, -1), format=stored, layout=self.layout)
        frame.sample_rate = self.like.rate
        frame.time_base = Fraction(1, self.like.rate)
        frame.pts = position
        return frame

    def add_to(self, output: OutputContainer) -> Any:
        self.stream: Any = output.add_stream(self.name, rate=self.like.rate)
        self._configured(self.stream.codec_context)
        return self.stream

    def packets(self, container: str, start: int) -> Iterator[Packet]:
        """The track's packets, with its first sample at `start`."""
        blocks = formats.limited(self.like, self.subtype, self.report)
        # Where a container cannot mark the encoder's delay, it plays as near silence. If the input began with such
        # a moment from the same codec, the new one takes its place, or each pass would lengthen the sound.
        marked = container in ("mp3", "ogg", "matroska", "webm") or (container in BOXED and start <= 0)
        primed = self.like.timing.primed and codec_of(self.stream) == self.like.codec
        skip = self.delay if primed and not marked else 0
        if container == "avi" and len(self.stream.container.streams.video):  # the first packet plays at zero
            blocks = chain(formats.silence(start, self.like.channels), blocks)
            start = min(start, 0)
            skip = self.delay - start
        order = formats.channel_order(self.like, decoding.speakers_of(self.stream))
        for block in (whole[at : at + FRAME] for whole in blocks for at in range(0, len(whole), FRAME)):
            first = max(skip - self.samples, 0)
            if len(block) > first:
                kept = formats.quantised(block[first:, order], self.subtype)
                yield from self.stream.encode(self._frame(kept, start + self.samples + first))
            self.samples += len(block)
        yield from self.stream.encode(None)


class VorbisCopier:
    """An `Encoder` for Vorbis, which PyAV cannot encode. It copies the packets of a file that libsndfile wrote."""

    def __init__(self, like: Recording, file: IO[bytes]) -> None:
        self.like = like
        self.source = av.open(Excerpt(file), "r", format="ogg")
        self.samples = self.source.streams.audio[0].duration

    def add_to(self, output: OutputContainer) -> Any:
        self.stream = output.add_stream_from_template(self.source.streams.audio[0])
        return self.stream

    def packets(self, container: str, start: int) -> Iterator[Packet]:
        for packet in self.source.demux():
            if packet.size and packet.pts is not None:
                packet.pts = packet.dts = max(packet.pts + start, 0)  # the first packet gives no sound
                packet.stream = self.stream
                yield packet


Track = Encoder | VorbisCopier


def _time_s(packet: Packet) -> float:
    ticks = packet.pts if packet.dts is None else packet.dts
    return -np.inf if ticks is None else float(ticks * packet.time_base)


def _in_step(encoder: Track, container: str, origin_s: float) -> Iterator[Packet]:
    """A track's packets from the input's start time, with the input's small steps in time, and still in order."""
    like = encoder.like
    start = round((like.timing.start_s - origin_s) * like.rate)
    late = 0
    last_s = -np.inf
    for packet in encoder.packets(container, start):
        time_s = _time_s(packet)
        while like.timing.slips and like.timing.slips[0][0] <= time_s * like.rate - start:
            _, late = like.timing.slips.popleft()
        if container != "avi" and (late or time_s < last_s):  # AVI has no times
            shift(packet, max(late / like.rate, last_s + 0.002 - time_s))
        last_s = _time_s(packet)
        yield packet


def _open_output(file: str | io.BytesIO, container: str, **options: str) -> OutputContainer:
    if container != "ogg":  # whose serial numbers should differ from file to file
        options["fflags"] = "+bitexact"
    if container in ("mpegts", "m2ts"):
        options |= {"mpegts_copyts": "1", "mpegts_m2ts_mode": "1" if container == "m2ts" else "0"}
        container = "mpegts"
    return av.open(file, "w", format=container, container_options=options)


def _label(stream: Any, like: Any) -> Any:
    stream.metadata.update(meaningful(like.metadata))
    stream.metadata.update({key: value for key, value in like.metadata.items() if key == "handler_name"})
    stream.disposition = like.disposition.value
    return stream


def _add_copy(output: OutputContainer, like: Any) -> Any:
    stream = _label(output.add_stream_from_template(like, opaque=True), like)
    if like.type != "video":
        return stream
    source = like.container.format.name
    target = output.format.name
    # FFmpeg would choose the picture's four-letter code afresh, and Apple's players refuse its choice for HEVC.
    apple = source == MP4 and target in BOXED and codec_of(like) in ("hevc", "prores")
    if apple or source == target == "avi" or codec_of(like) == "rawvideo":
        with suppress(ValueError):  # the code is not always four letters
            stream.codec_context.codec_tag = like.codec_context.codec_tag
    if like.sample_aspect_ratio:
        stream.codec_context.sample_aspect_ratio = like.sample_aspect_ratio
    if like.guessed_rate:
        stream.codec_context.framerate = like.average_rate or like.guessed_rate
        if target == "avi" and source != "avi":  # which has a slot for every tick
            stream.time_base = 1 / like.guessed_rate
    return stream


def fits(stream: Any, container: str) -> bool:
    """Whether a container can hold a copy of a stream."""
    foreign_subtitles = stream.type == "subtitle" and stream.container.format.name != "mpegts"
    if foreign_subtitles and container in ("mpegts", "m2ts"):  # would be data that no player shows
        return False
    with suppress(av.FFmpegError, ValueError):
        with _open_output(io.BytesIO(), container) as trial:
            _add_copy(trial, stream)
            trial.start_encoding()
        return True
    return False


def _is_remade(stream: Any, extras: Extras) -> bool:
    """Whether a stream holds a cover, chapters, a time code or an index, which are written afresh."""
    if stream.type != "data" or stream.container.format.name != MP4:
        return decoding.is_cover(stream) or (stream.type == "data" and stream.name == "dvd_nav_packet")
    chapters = extras.chapters and stream.name == "bin_data" and stream.frames <= len(extras.chapters) + 1
    return bool(chapters) or "timecode" in stream.metadata


def _copied(source: Any, name: str, copies: dict, origin_s: float, report: Report) -> Iterator[Packet]:
    latest: dict[int, int] = {}
    with naming(name):
        for packet in decoding.packets_of(source, report):
            index = packet.stream.index
            if index not in copies or (not packet.size and packet.pts is None and packet.dts is None):
                continue
            if packet.is_corrupt and source.format.name not in SPLICEABLE:
                report.lost("truncated: the picture stops in the middle of a frame")
            shift(packet, -origin_s)
            if packet.dts is not None and packet.stream.type == "video":
                if packet.dts <= latest.get(index, packet.dts - 1):  # which muxers refuse
                    packet.dts = latest[index] + 1
                    packet.pts = None if packet.pts is None else max(packet.pts, packet.dts)
                latest[index] = packet.dts
            packet.stream = copies[index]
            yield packet


def mux(path: Path, container: str, encoders: Sequence[Track], extras: Extras, report: Report) -> list[str]:
    """Write the encoders' tracks, and every other stream of `extras.original`. Returns what had no place."""
    options = {"id3v2_version": "0"} if container == "mp3" else {}
    if container in BOXED:  # this time scale makes the length exact, and `strict` keeps Dolby Vision
        options = {"movie_timescale": str(encoders[0].like.rate), "strict": "unofficial"}
    from_phone = any(key.startswith("com.") for key in extras.tags)
    if container in ("mp4", "mov") and from_phone and not extras.covers:
        options["movflags"] = "use_metadata_tags"
    for encoder in encoders:
        encoder.like.read_ahead()
    lost = []
    with ExitStack() as stack:
        output = stack.enter_context(_open_output(str(path.absolute()), container, **options))
        if extras.original:
            source = stack.enter_context(decoding.open_media(extras.original, fflags="+genpts"))
            sounds = {track.index: encoder for track, encoder in zip(decoding.sound_tracks(source), encoders)}
            copies = {}
            for stream in (stream for stream in source.streams if not _is_remade(stream, extras)):
                if stream.index in sounds:
                    _label(sounds[stream.index].add_to(output), stream)
                elif stream.type != "audio" and fits(stream, container):
                    copies[stream.index] = _add_copy(output, stream)
                elif stream.type == "video":
                    advice = "try the input's own, .mkv or .mov"
                    raise TvfError(f"this format cannot hold the {codec_of(stream)} picture; {advice}")
                elif stream.type != "subtitle":  # which are counted when the output is read back
                    lost.append(f"{stream.type} stream {stream.index}")
            origin_s = 0.0
            if source.format.name in SPLICEABLE and output.format.name != "mpegts":  # which start anywhere
                origin_s = (source.start_time or 0) / av.time_base
            streams = [_copied(source, extras.original.name, copies, origin_s, report)]
            streams += [_in_step(encoder, container, origin_s) for encoder in encoders]
        else:
            encoders[0].add_to(output)
            streams = [encoders[0].packets(container, 0)]
        if container not in ("mp3", "adts", "ogg"):  # whose tags mutagen writes
            output.metadata.update(extras.tags)
            output.set_chapters(extras.chapters)
        for number, cover in enumerate(extras.covers if container == "matroska" else []):
            suffix = cover.mime.removeprefix("image/").replace("jpeg", "jpg")
            output.add_attachment(f"cover{number or ''}.{suffix}", cover.mime, cover.data)
        for packet in heapq.merge(*streams, key=_time_s):
            output.mux(packet)
    return lost
