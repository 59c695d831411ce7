"""Decoding compressed sound through PyAV, in step with a picture if there is one.

PyAV is slow to import and plain WAV files never need it, so other modules import this one only when they do.
"""

import os
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, groupby, islice
from typing import Any

import av
import numpy as np
from av import AudioFrame, AudioStream, Packet
from av.container import InputContainer
from av.stream import Stream

from tvf.errors import TvfError
from tvf.media.containers import Excerpt, after_id3
from tvf.media.formats import BLOCK, MASK_ORDER, Recording, Report, Speakers, Timing, silence

# A playlist could point anywhere, and headerless speech codecs are recognised in all sorts of other data.
NOT_READ = {"concat", "dash", "hls", "image2", "imf", "lavfi", "rtp", "rtsp", "sap", "sdp", "vobsub"}
NOT_READ |= {"amrnb", "amrwb", "g722", "g723_1", "g728", "g729", "gsm", "sbc", "sln", "dfpwm"}
ALLOWED = {"format_whitelist": ",".join(av.formats_available - NOT_READ), "protocol_whitelist": "file"}
NOT_AUDIO = "not an audio file, or a truncated one"

MP4 = "mov,mp4,m4a,3gp,3g2,mj2"
SPLICEABLE = ("mpegts", "mpeg")  # broadcasts and camcorders, whose streams can be cut and joined anywhere
EXACT_PACKETS = (MP4, "aac", "amr", "flv", "mxf", "nut")  # a short packet in one of these has been cut
EXACT_LENGTH = (MP4, "flac", "wv", "tta", "ape", "tak")  # other lengths are guesses from the bit rate
TAG_IN_SOUND = rb"APETAGEX|LYRICSBEGIN|^\0*(TAG|ID3)"  # as lies between joined MP3 files
PADDING = 2_400  # a lossy header may count this many samples of its codec's own
SKEW_S = 0.5  # how far one stream's packets may run behind another's
JUMP_S = 10.0  # a longer step forwards is a join
EDGE_S = 0.15  # the most that a capture loses by starting or stopping in the middle of a frame
GAP_S = 0.1  # a longer step in the time stamps gets silence, which in a shorter one would be heard as a click
SLIP_S = 0.015  # Vorbis' own time stamps waver by a hundredth of a second
MEASURED_PACKETS = 10_000
SILENT_BYTES = 12  # packets this small are a muted microphone, and say nothing of what speech was given


def open_media(file: Excerpt, **options: str) -> InputContainer:
    """FFmpeg's view of a file. A whole one is opened by name, since Ctrl-C is lost inside a callback from C."""
    source = os.path.abspath(file.name) if file.whole else Excerpt(file)
    try:
        return av.open(source, "r", container_options=options | ALLOWED, metadata_errors="replace")
    except (av.FFmpegError, OSError, ValueError) as error:
        raise TvfError(NOT_AUDIO) from error


def sound_tracks(container: InputContainer) -> list[AudioStream]:
    """The sound tracks that can be decoded."""
    known = (track for track in container.streams.audio if track.codec_context)
    return [track for track in known if track.rate and track.channels and track.format]


def is_cover(stream: Stream) -> bool:
    """Whether a stream is one attached picture."""
    return stream.type == "video" and bool(stream.disposition & av.stream.Disposition.attached_pic)


def codec_of(stream: Stream) -> str:
    """The name of a stream's format, such as mp3, whichever decoder reads it."""
    return stream.codec_context.codec.canonical_name if stream.codec_context else "unknown"


def subtype_of(track: AudioStream) -> str:
    """libsndfile's name for the sample format that holds all of a track, or LOSSY."""
    name = codec_of(track)
    codec = track.codec_context.codec
    if name in ("opus", "vorbis") and track.container.format.name == "ogg":
        return name.upper()
    if name == "flac" and len(stream_info := track.codec_context.extradata or b"") == 34:
        bits = (int.from_bytes(stream_info[12:14]) >> 4 & 31) + 1  # which PyAV does not tell
        return ("PCM_S8", "PCM_16", "PCM_24", "PCM_32")[(bits - 1) // 8]
    if not codec.lossless or (codec.lossy and name != "wavpack"):
        return "LOSSY"
    subtypes = {"u8": "PCM_U8", "s16": "PCM_16", "flt": "FLOAT", "dbl": "DOUBLE"}
    return subtypes.get(track.format.packed.name, "PCM_32" if "32" in name else "PCM_24")


def speakers_of(track: AudioStream) -> Speakers:
    """Where each channel of a track is played, if it says so of each."""
    speakers = tuple(channel.name for channel in track.layout.channels)
    return speakers if len(set(speakers) & set(MASK_ORDER)) == track.channels else ()


def shift(packet: Packet, by_s: float) -> None:
    """Make a packet later."""
    ticks = round(by_s / packet.time_base)
    packet.pts = None if packet.pts is None else packet.pts + ticks
    packet.dts = None if packet.dts is None else packet.dts + ticks


def _length_s(packet: Packet) -> float:
    return float(packet.duration * packet.time_base) if packet.duration else 0.02


def _without_jumps(packets: Iterator[Packet], spliceable: bool) -> Iterator[Packet]:
    """Clocks jump at a join. Every stream moves by the same amount there, or the sound would leave the picture."""
    offsets_s = [0.0]  # one for each stretch between joins
    stretch: dict[int, int] = {}
    ends_s: dict[int, float] = {}  # how far each stream of sound or picture has got
    for packet in packets:
        index = packet.stream.index
        if packet.dts is not None and packet.stream.type in ("audio", "video"):
            time_s = float(packet.dts * packet.time_base)
            now_s = time_s + offsets_s[stretch.setdefault(index, len(offsets_s) - 1)]
            back = now_s < ends_s.get(index, now_s) - SKEW_S and (spliceable or packet.is_keyframe)
            if back or (spliceable and index in ends_s and now_s > max(ends_s.values()) + JUMP_S):
                stretch[index] += 1
            if stretch[index] == len(offsets_s):
                offsets_s.append(max(ends_s[index], max(ends_s.values()) - SKEW_S) - time_s)
            ends_s[index] = time_s + offsets_s[stretch[index]] + _length_s(packet)
        shift(packet, offsets_s[stretch.get(index, -1)])
        yield packet


def packets_of(container: Any, report: Report) -> Iterator[Packet]:
    """Every packet of a file, on a clock that only runs forwards."""
    kind = container.format.name
    joinable = kind in (*SPLICEABLE, "matroska,webm")  # as a browser's recordings are, whose gaps are real
    try:
        yield from _without_jumps(container.demux(), kind in SPLICEABLE) if joinable else container.demux()
    except av.FFmpegError:
        if kind != "wv" or not container.duration:  # a tag stops WavPack's reader, and its length is checked
            report.lost("truncated or damaged: it cannot be read to its end")


def bit_rate_of(track: AudioStream, file: Excerpt) -> int | None:
    """That of a lossy track. Many containers state none, or a guess, so we measure the first minutes."""
    if subtype_of(track) not in ("LOSSY", "OPUS", "VORBIS") or "pcm" in codec_of(track):
        return None
    if track.bit_rate and (track.container.format.name == MP4 or codec_of(track) not in ("aac", "mp3")):
        return track.bit_rate
    bits = 0
    seconds = 0.0
    with open_media(file) as container:
        packets = packets_of(container, Report(salvage=True))
        sounding = (each for each in packets if each.stream.index == track.index and each.size > SILENT_BYTES)
        for packet in islice(sounding, MEASURED_PACKETS):
            with suppress(av.FFmpegError):
                seconds += sum(frame.samples / frame.rate for frame in packet.decode())
                bits += 8 * packet.size
    return round(bits / seconds) if seconds else track.bit_rate


def _promised(track: AudioStream, file: Excerpt) -> tuple[int, int]:
    """The samples that the header states, or 0, and the number by which a whole file may fall short of them."""
    kind = track.container.format.name
    stated = round(track.duration * (track.time_base or 0) * track.rate) if track.duration else 0
    if kind != "mp3":
        padded = kind == MP4 or subtype_of(track) == "LOSSY"
        return (stated if kind in EXACT_LENGTH else 0), (PADDING if padded else 0)
    # Only a first frame that counts the frames and the bytes shows a cut. FFmpeg does not say if it saw one.
    start = after_id3(file)
    counts = re.search(rb"(?s)(?:Xing|Info)...([\1\3\5\7\t\v\r\x0f])(....)(....)", file.at(start, 64))
    if not counts:
        return 0, 0
    lacks_bytes = counts[1][0] & 2 and int.from_bytes(counts[3]) > file.size - start
    counted = int.from_bytes(counts[2]) * (1152 if track.rate >= 32_000 else 576)
    return min(stated, counted), (0 if lacks_bytes else PADDING)


class _Decoder:
    """Turns a track into samples, and holds them to its time stamps and to the length that its header states."""

    def __init__(self, track: AudioStream, report: Report, in_step: bool) -> None:
        self.track = track
        self.kind = track.container.format.name
        self.rate = track.rate  # the track's own follows each frame
        self.report = report
        self.in_step = in_step
        self.timing = Timing()
        self.count = 0
        self.late = 0  # how many samples the time stamps are ahead
        self.flawless = True  # whether every packet could be decoded

    def _frames(self) -> Iterator[Any]:
        """The track's frames. A number among them is that many seconds with no sound."""
        heard_s = 0.0
        missed_s = 0.0
        first = last = None
        phone = codec_of(self.track).startswith("amr")  # which marks a pause with a stub of a packet
        vorbis = subtype_of(self.track) == "VORBIS"
        for packet in packets_of(self.track.container, self.report):
            if packet.stream.index != self.track.index or not packet.size:  # which would end the decoding
                continue
            first = packet if first is None else first
            last = packet
            if vorbis and first.pts == 0 and packet.has_sidedata("skip_samples"):
                # FFmpeg trims too much from a stream on one page: it counts the first packet, which has no sound.
                trim = packet.get_sidedata("skip_samples")
                start, end, reasons = struct.unpack("<IIH", bytes(trim))
                trim.update(struct.pack("<IIH", start, max(end - (first.duration or 0), 0), reasons))
                packet.set_sidedata(trim)
            try:
                frames: list[Any] = [_length_s(packet)] if phone and packet.size <= 7 else packet.decode()
            except av.FFmpegError:
                if not re.search(TAG_IN_SOUND, bytes(packet)):
                    missed_s += _length_s(packet)
                    self.flawless = False
                continue
            if frames and missed_s > (0 if heard_s else EDGE_S):
                self.report.lost(f"damaged after {heard_s:.1f} s")
                yield missed_s
            for frame in frames:
                if not heard_s:
                    self.timing.primed = getattr(frame, "pts", None) == first.pts
                heard_s += frame if isinstance(frame, float) else frame.samples / frame.rate
                missed_s = 0
                yield frame
        with suppress(av.FFmpegError):
            yield from self.track.codec_context.decode(None)
        if missed_s and not heard_s:
            raise TvfError(f"none of its {codec_of(self.track)} sound can be decoded")
        cut = last is not None and last.is_corrupt and self.kind in EXACT_PACKETS
        if cut or missed_s > (EDGE_S if self.kind in (*SPLICEABLE, "mp3", "wav") else 0):
            self.report.lost(f"truncated or damaged after {heard_s:.1f} s")

    def _gap_before(self, time_s: float) -> int:
        """The samples of silence before a frame with this time. A small step is left to the output's time stamps."""
        if not self.count:
            self.timing.start_s = time_s
        step_s = time_s - self.timing.start_s - (self.count + self.late) / self.rate
        if step_s > GAP_S and self.in_step:
            return round(step_s * self.rate)
        if step_s > GAP_S:
            self.report.note("the sound has gaps, which were closed up")
        if abs(step_s) > SLIP_S:
            self.late += round(step_s * self.rate)
            if self.in_step:
                self.timing.slips.append((self.count, self.late))
        return 0

    def _samples(self) -> Iterator[np.ndarray]:
        """The frames as floats. A broadcast can change its rate or its channels at any frame, and we keep the first."""
        layout = self.track.layout
        channels = self.track.channels
        tick_s = float(self.track.time_base or 0)
        for shape, frames in groupby(self._frames(), _shape):
            if shape is None:
                yield from silence(round(sum(frames) * self.rate), channels)
                continue
            same = shape[:2] == (self.rate, channels)
            if not same:
                self.report.note(f"its format changes on the way; all is now {layout.name} at {self.rate} Hz")
            to_float = av.AudioResampler("dbl", None if shape[1] == channels else layout, self.rate)
            integers = {"s16": "i2", "s32": "i4"}.get(shape[2]) if same else None
            for frame in chain(frames, [None]):
                if frame is not None and frame.pts is not None:
                    yield from silence(self._gap_before(frame.pts * tick_s), channels)
                if frame is not None and integers:  # as FLAC gives: the resampler costs more than its decoder
                    steps = np.frombuffer(frame.planes[0], integers, frame.samples * channels)
                    yield steps.reshape(-1, channels) * 2.0 ** (1 - 8 * steps.itemsize)
                else:
                    yield from (done.to_ndarray().reshape(-1, channels) for done in to_float.resample(frame))

    def blocks(self, promised: int, allowance: int) -> Iterator[np.ndarray]:
        """The samples, gathered into blocks, since a codec gives only a few hundred at a time."""
        held = []
        given = 0
        for block in self._samples():
            if self.kind == MP4 and promised:  # the last frame is padded
                block = block[: max(promised - self.count - min(self.late, 0), 0)]
            held.append(block)
            self.count += len(block)
            if self.count >= given + BLOCK:
                yield np.concatenate(held)
                held = []
                given = self.count
        if self.count > given:
            yield np.concatenate(held)
        if self.count + (max(self.late, 0) if self.kind == MP4 else 0) >= promised - allowance:
            return
        # FFmpeg leaves the old length in a FLAC file that it trims, but every frame is whole and none is skipped.
        unbroken = self.kind == "flac" and self.count and self.flawless and not self.late
        if unbroken and round(self.timing.start_s * self.rate) + self.count == promised:
            return
        if unbroken and self.track.container.metadata.get("encoder", "").startswith("Lavf"):
            self.report.note("it ends before its header says, as a file that was trimmed does")
        else:
            counts = f"the header promises {promised} samples, and {self.count} are there"
            self.report.lost(f"truncated or damaged: {counts}")


def _shape(frame: AudioFrame | float) -> tuple[int, int, str, str] | None:
    if isinstance(frame, AudioFrame):
        return frame.rate, frame.layout.nb_channels, frame.format.name, frame.layout.name
    return None


def decode(track: AudioStream, file: Excerpt, report: Report, in_step: bool = False) -> Recording:
    """A track of `file`. With `in_step`, it keeps to its time stamps, and so to the picture."""
    codec = codec_of(track)
    if codec in ("flac", "wavpack", "tta"):  # whose frames have checksums
        track.codec_context.options = {"err_detect": "crccheck+explode"}
    decoder = _Decoder(track, report, in_step)
    frames, allowance = _promised(track, file)
    blocks = decoder.blocks(frames, allowance)
    if decoder.kind == "ogg" and track.duration:  # which counts the delay of an Opus encoder
        delay = (track.codec_context.extradata or b"")[10:12] if codec == "opus" else b""
        frames = track.duration - int.from_bytes(delay, "little")
    described = (track.rate, track.channels, subtype_of(track), frames or None)
    return Recording(*described, blocks, speakers_of(track), codec, timing=decoder.timing)
