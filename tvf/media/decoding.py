"""Every compressed format, through PyAV, and sound that has to stay in step with a picture.

PyAV is slow to import and plain WAV files never need it, so other modules import this one only when they do.
"""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, groupby
from typing import Any, NamedTuple

import av
import numpy as np

from tvf.errors import TvfError
from tvf.files import signals_held, uninterrupted
from tvf.media.formats import BITS, Recording, Report, Slip, Speakers, Timing, checked, gathered, silence
from tvf.media.framing import Excerpt, after_id3

# We take every format that holds its own samples. A playlist could point anywhere, so FFmpeg may open nothing
# but the bytes that it is given. Headerless speech codecs are left out, since they are recognised in all
# sorts of other data.
NOT_READ = {"concat", "dash", "hls", "image2", "imf", "lavfi", "rtp", "rtsp", "sap", "sdp", "vobsub"}
NOT_READ |= {"amrnb", "amrwb", "g722", "g723_1", "g728", "g729", "gsm", "sbc", "sln", "dfpwm"}
NOT_AUDIO = "not an audio file, or a truncated one"


def open_media(file: Excerpt, **options: str) -> Any:
    """FFmpeg's view of a file, to be used in a `with` statement."""
    options |= {"format_whitelist": ",".join(av.formats_available - NOT_READ), "protocol_whitelist": "none"}
    try:
        with signals_held():
            return av.open(Excerpt(file), "r", container_options=options, metadata_errors="replace")
    except (av.FFmpegError, OSError, ValueError) as error:
        raise TvfError(NOT_AUDIO) from error


def sound_tracks(container: Any) -> list[Any]:
    """The sound tracks that can be decoded."""
    known = (track for track in container.streams.audio if track.codec_context)
    return [track for track in known if track.rate and track.channels and track.format]


def codec_of(stream: Any) -> str:
    """The name of a stream's format, such as mp3, whichever decoder reads it."""
    return stream.codec_context.codec.canonical_name if stream.codec_context else "unknown"


def subtype_of(track: Any) -> str:
    """libsndfile's name for the sample format that holds all of a track, or LOSSY."""
    name, codec = codec_of(track), track.codec_context.codec
    if name in ("opus", "vorbis") and track.container.format.name == "ogg":
        return name.upper()
    if name == "flac" and len(info := track.codec_context.extradata or b"") == 34:
        bits = (int.from_bytes(info[12:14]) >> 4 & 31) + 1
        return next(subtype for subtype, most in BITS.items() if bits <= most and subtype != "PCM_U8")
    if not codec.lossless or (codec.lossy and name != "wavpack"):
        return "LOSSY"
    wide = "PCM_32" if "32" in name else "PCM_24"
    return {"u8": "PCM_U8", "s16": "PCM_16", "flt": "FLOAT", "dbl": "DOUBLE"}.get(
        track.format.packed.name, wide
    )


# Broadcasts and camcorders write streams that can be cut and joined anywhere, and their clocks jump at each
# join. Every stream has to be moved by the same amount there, or the sound would leave the picture.
SPLICEABLE = ("mpegts", "mpeg")
JOINABLE = (*SPLICEABLE, "matroska,webm")  # a browser's recordings get joined too, but their gaps are real
SKEW_S = 0.5  # how far one stream's packets may run behind another's
JUMP_S = 10.0  # a shorter step forwards is a gap


def _without_jumps(packets: Iterator[Any], spliceable: bool) -> Iterator[Any]:
    offsets_s = [0.0]  # one for each stretch between joins
    stretch: dict[int, int] = {}
    ends_s: dict[int, float] = {}  # how far each stream of sound or picture has got
    for packet in packets:
        index = packet.stream.index
        if packet.dts is None or packet.stream.type not in ("audio", "video"):
            shift(packet, offsets_s[stretch.get(index, -1)])
        else:
            time_s = float(packet.dts * packet.time_base)
            now_s = time_s + offsets_s[stretch.setdefault(index, len(offsets_s) - 1)]
            back = now_s < ends_s.get(index, now_s) - SKEW_S and (spliceable or packet.is_keyframe)
            ahead = spliceable and index in ends_s and now_s > max(ends_s.values()) + JUMP_S
            stretch[index] += back or ahead
            if stretch[index] == len(offsets_s):
                offsets_s.append(max(ends_s[index], max(ends_s.values()) - SKEW_S) - time_s)
            shift(packet, offsets_s[stretch[index]])
            ends_s[index] = time_s + offsets_s[stretch[index]] + _length_s(packet)
        yield packet


def shift(packet: Any, by_s: float) -> None:
    """Make a packet later."""
    ticks = round(by_s / packet.time_base)
    packet.pts = None if packet.pts is None else packet.pts + ticks
    packet.dts = None if packet.dts is None else packet.dts + ticks


def packets_of(container: Any, report: Report) -> Iterator[Any]:
    """Every packet of a file, on a clock that only runs forwards."""
    kind, packets = container.format.name, container.demux()
    try:
        yield from _without_jumps(packets, kind in SPLICEABLE) if kind in JOINABLE else packets
    except av.FFmpegError:
        if kind != "wv" or not container.duration:  # a tag stops WavPack's reader, and its length is checked
            report.lost("truncated or damaged: it cannot be read to its end")


# A packet that will not decode is not always lost sound. A phone marks a pause with a stub of a packet, and
# tags end up between the frames of joined MP3 files. Nor is anything lost if a capture begins in the middle
# of a frame.
EDGE_S = 0.15  # the most that a capture loses by starting or stopping in the middle of a frame


def _is_pause(packet: Any) -> bool:
    return codec_of(packet.stream).startswith("amr") and 0 < packet.size <= 7


def _is_tag(packet: Any) -> bool:
    return bool(re.search(rb"APETAGEX|LYRICSBEGIN|^\0*(TAG|ID3)", bytes(packet)))


def _length_s(packet: Any) -> float:
    return float(packet.duration * packet.time_base) if packet.duration else 0.02


def _frames_of(packet: Any) -> list[Any] | None:
    """What a packet holds, or None if that is sound which cannot be decoded."""
    try:
        return [_length_s(packet)] if _is_pause(packet) else packet.decode()
    except av.FFmpegError:
        return [] if _is_tag(packet) else None


def _correct_padding(last: Any, first: Any) -> None:
    """FFmpeg trims too much from a Vorbis stream that fits on one Ogg page. It counts the first packet, which
    gives no sound.
    """
    if first.pts == 0 and last.has_sidedata("skip_samples") and subtype_of(last.stream) == "VORBIS":
        start, end, reasons = struct.unpack("<IIH", bytes(note := last.get_sidedata("skip_samples")))
        note.update(struct.pack("<IIH", start, max(end - first.duration, 0), reasons))
        last.set_sidedata(note)


def _decoded(track: Any, clock: "_Clock") -> Iterator[Any]:
    """A track's frames. A number among them is that many seconds with no sound."""
    timing, report = clock.timing, clock.report
    heard_s, missed_s, first, last = 0.0, 0.0, None, None
    for packet in packets_of(track.container, report):
        if packet.stream.index != track.index or not packet.size:  # an empty packet would end the decoding
            continue
        first, last = packet if first is None else first, packet
        _correct_padding(last, first)
        frames = _frames_of(packet)
        missed_s += _length_s(packet) if frames is None else 0
        if frames and missed_s > (0 if heard_s else EDGE_S):
            report.lost(f"damaged after {heard_s:.1f} s")
            yield missed_s
        for frame in frames or []:
            timing.primed = timing.primed if heard_s else getattr(frame, "pts", None) == first.pts
            heard_s += frame if isinstance(frame, float) else frame.samples / frame.rate
            missed_s = 0
            yield frame
    with suppress(av.FFmpegError):
        yield from track.codec_context.decode(None)
    _check_end(track, heard_s, missed_s, last is not None and last.is_corrupt, report)
    clock.first, clock.last = first, last


def _check_end(track: Any, heard_s: float, missed_s: float, short_packet: bool, report: Report) -> None:
    kind = track.container.format.name
    if missed_s and not heard_s:
        raise TvfError(f"none of its {codec_of(track)} sound can be decoded")
    allowed_s = EDGE_S if kind in (*SPLICEABLE, "mp3", "wav") else 0
    if missed_s > allowed_s or (short_packet and kind in EXACT_PACKETS):
        report.lost(f"truncated or damaged after {heard_s:.1f} s")


MP4 = "mov,mp4,m4a,3gp,3g2,mj2"
EXACT_PACKETS = (MP4, "aac", "amr", "flv", "mxf", "nut")  # a short packet in one of these has been cut

# Most lengths that FFmpeg gives are guesses from the bit rate. An MP3 file knows its length only if its first
# frame counts the others.
PADDING = 2_400  # a lossy header may count this many samples of its codec's own


def _mp3_counts(file: Excerpt) -> re.Match[bytes] | None:
    """The flags of the first frame's tag, and its counts of frames and of bytes."""
    return re.search(
        rb"(?:Xing|Info)...([\1\3\5\7\t\v\r\x0f])(....)(....)", file.at(after_id3(file), 64), re.DOTALL
    )


def _promised(track: Any, file: Excerpt) -> int | None:
    """The number of samples that the header states."""
    kind = track.container.format.name
    stated = round(track.duration * track.time_base * track.rate) if track.duration else None
    if kind != "mp3":
        return stated if kind in (MP4, "flac", "wv", "tta", "ape", "tak") else None
    counter, per_frame = _mp3_counts(file), 1152 if track.rate >= 32_000 else 576
    return min(stated, int.from_bytes(counter[2]) * per_frame) if counter and stated else None


def _allowance(track: Any, file: Excerpt) -> int:
    """The samples by which a whole file may fall short of that. An MP3 file that lacks bytes too gets none."""
    counter = _mp3_counts(file) if track.container.format.name == "mp3" else None
    if counter and counter[1][0] & 2 and int.from_bytes(counter[3]) > file.size - after_id3(file):
        return 0
    return PADDING if track.container.format.name == MP4 or subtype_of(track) == "LOSSY" else 0


def _ogg_length(track: Any) -> int | None:
    """What the last page states, less the delay of an Opus encoder."""
    delay = int.from_bytes(track.codec_context.extradata[10:12], "little") if codec_of(track) == "opus" else 0
    return track.duration and track.duration - delay


# Time stamps can run ahead of the samples, where a recorder dropped some, and can drift either way. Sound
# that goes with a picture gets silence in each gap. Smaller steps are passed on to the output's time stamps,
# since silence there would be heard as a click.
GAP_S, SLIP_S = 0.1, 0.015  # Vorbis' own time stamps waver by a hundredth of a second


@dataclass
class _Clock:
    """Compares a track's time stamps with the samples that it has given."""

    rate: int
    in_step: bool
    report: Report
    timing: Timing = field(default_factory=Timing)
    count: int = 0
    late: int = 0  # how many samples the time stamps are ahead
    first: Any = None  # packet
    last: Any = None

    def gap_before(self, time_s: float) -> int:
        """The samples of silence to put before a frame with this time."""
        self.timing.start_s = self.timing.start_s if self.count else time_s
        step_s = time_s - self.timing.start_s - (self.count + self.late) / self.rate

        if step_s > GAP_S and self.in_step:
            return round(step_s * self.rate)
        if step_s > GAP_S:
            self.report.note("the sound has gaps, which were closed up")
        if abs(step_s) > SLIP_S:
            self.late += round(step_s * self.rate)
            self.timing.slips += [Slip(self.count, self.late)] if self.in_step else []
        return 0


class _Shape(NamedTuple):
    """A broadcast can change its rate or its channels at any frame. We hold to those of the track."""

    rate: int
    channels: int
    layout: str
    sample_format: str


def _shape(frame: Any) -> _Shape | None:
    if isinstance(frame, float):
        return None
    return _Shape(frame.rate, frame.layout.nb_channels, frame.layout.name, frame.format.name)


INTEGERS = {"s16": "i2", "s32": "i4"}


def _samples(track: Any, clock: _Clock) -> Iterator[np.ndarray]:
    rate, layout, channels, tick_s = track.rate, track.layout, track.channels, float(track.time_base)
    for shape, frames in groupby(_decoded(track, clock), _shape):
        if shape is None:
            yield from silence(round(sum(frames) * rate), channels)
            continue
        if (shape.rate, shape.channels) != (rate, channels):
            clock.report.note(f"its format changes on the way; all is now {layout.name} at {rate} Hz")
        to_float = av.AudioResampler("dbl", None if shape.channels == channels else layout, rate)
        stored = (
            INTEGERS.get(shape.sample_format) if (shape.rate, shape.channels) == (rate, channels) else None
        )
        for frame in chain(frames, [None]):
            if frame is not None and frame.pts is not None:
                yield from silence(clock.gap_before(frame.pts * tick_s), channels)
            if (
                stored and frame is not None
            ):  # as FLAC's are, for which the resampler costs more than the decoder
                steps = np.frombuffer(frame.planes[0], stored, frame.samples * channels)
                yield steps.reshape(-1, channels) * 2.0 ** (1 - 8 * steps.itemsize)
                continue
            yield from (done.to_ndarray().reshape(-1, channels) for done in to_float.resample(frame))


def _is_whole(packet: Any) -> bool:
    """When FFmpeg cuts a FLAC file without encoding it again, it leaves the old length in the header. The frames
    of such a file are all whole, and their numbers run on without a break. An unfinished copy stops in the
    middle of a frame, whose checksum is then wrong.
    """
    checksum = 0
    for byte in bytes(packet):
        checksum ^= byte << 8
        for _ in range(8):
            checksum = checksum << 1 ^ (0x18005 if checksum & 0x8000 else 0)
    return packet.pts is not None and not checksum


def _was_trimmed(track: Any, promised: int, clock: _Clock) -> bool:
    if track.container.format.name != "flac" or not clock.count or not _is_whole(clock.first):
        return False
    end = clock.first.pts + clock.count
    by_ffmpeg = track.container.metadata.get("encoder", "").startswith("Lavf")
    unbroken = by_ffmpeg and _is_whole(clock.last) and clock.last.pts + clock.last.duration == end
    if unbroken and end < promised:
        clock.report.note("it ends before its header says, as a file that was trimmed does")
    return unbroken or end == promised


def _counted(track: Any, promised: int | None, allowance: int, clock: _Clock) -> Iterator[np.ndarray]:
    """A track's samples, held to the length that the header states."""
    mp4 = track.container.format.name == MP4
    for block in _samples(track, clock):
        if mp4 and promised:  # the last frame is padded
            block = block[: max(promised - clock.count - min(clock.late, 0), 0)]
        clock.count += len(block)
        yield block
    reached = clock.count + (max(clock.late, 0) if mp4 else 0)
    if promised and reached < promised - allowance and not _was_trimmed(track, promised, clock):
        clock.report.lost(
            f"truncated or damaged: the header promises {promised} samples, and {clock.count} are there"
        )


def speakers_of(track: Any) -> Speakers:
    """Where each channel of a track is played, if it says."""
    return checked(tuple(channel.name for channel in track.layout.channels), track.channels)


def decode(track: Any, file: Excerpt, report: Report, in_step: bool = False) -> Recording:
    """A track of `file`. With `in_step`, it keeps to its time stamps, and so to the picture."""
    kind, promised = track.container.format.name, _promised(track, file)
    clock = _Clock(track.rate, in_step, report)
    if codec_of(track) in ("flac", "wavpack", "tta"):  # whose frames have checksums
        track.codec_context.options = {"err_detect": "crccheck+explode"}
    tags = track.metadata if kind == "ogg" else track.container.metadata
    return Recording(
        track.rate,
        track.channels,
        subtype_of(track),
        promised or (_ogg_length(track) if kind == "ogg" else None),
        uninterrupted(gathered(_counted(track, promised, _allowance(track, file), clock))),
        {key.lower() if key.isupper() else key: value for key, value in tags.items()},
        speakers_of(track),
        codec_of(track),
        timing=clock.timing,
    )
