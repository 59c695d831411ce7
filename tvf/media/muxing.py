"""Writing new sound tracks into a container, beside the picture and the other streams of the input.

The picture is never decoded: its packets are copied. Each sound track has a reader of its own, and the
packets of all are merged by time, so memory stays flat however the input was interleaved.
"""

import heapq
import io
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from tvf.errors import TvfError, naming
from tvf.files import uninterrupted
from tvf.media.decoding import MP4, SPLICEABLE, codec_of, open_media, packets_of, shift, sound_tracks
from tvf.media.encoders import Encoder, VorbisEncoder
from tvf.media.formats import BOXED, Report
from tvf.media.framing import Excerpt
from tvf.media.metadata import Extras, is_cover, meaningful
from tvf.media.own_output import BLANK


def _options(container: str, rate: int, extras: Extras) -> dict[str, str]:
    if container in BOXED:
        from_phone = any(key.startswith("com.") for key in extras.tags) and not extras.covers
        keyed = {"movflags": "use_metadata_tags"} if from_phone and container in ("mp4", "mov") else {}
        # A time scale of one sample makes the length exact. The last lets a picture keep its Dolby Vision.
        return {"movie_timescale": str(rate), **keyed, "strict": "unofficial"}
    return {
        "mp3": {"id3v2_version": "0"},
        "mpegts": {"mpegts_copyts": "1", "mpegts_m2ts_mode": "0"},
        "m2ts": {"mpegts_copyts": "1", "mpegts_m2ts_mode": "1"},
    }.get(container, {})


def _open_output(file: Any, container: str, options: dict[str, str]) -> Any:
    muxer = "mpegts" if container == "m2ts" else container
    repeatable = {} if container == "ogg" else {"fflags": "+bitexact"}  # Ogg's serial numbers should differ
    return av.open(file, "w", format=muxer, container_options=options | repeatable)


def _label(stream: Any, like: Any) -> None:
    """FFmpeg would choose the picture's four-letter code afresh, and Apple's players refuse its choice for HEVC."""
    stream.metadata.update(meaningful(like.metadata))
    stream.metadata.update({key: value for key, value in like.metadata.items() if key == "handler_name"})
    stream.disposition = like.disposition.value


def _describe_picture(stream: Any, like: Any, target: str) -> None:
    source = like.container.format.name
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


def _add_copy(output: Any, like: Any) -> Any:
    stream = output.add_stream_from_template(like, opaque=True)
    _label(stream, like)
    if like.type == "video":
        _describe_picture(stream, like, output.format.name)
    return stream


def _fits(like: Any, container: str) -> bool:
    """Whether a container can hold a copy of a stream, found by trying."""
    try:
        with _open_output(io.BytesIO(), container, {}) as trial:
            _add_copy(trial, like)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return (
        like.type != "subtitle"
        or container not in ("mpegts", "m2ts")
        or like.container.format.name == "mpegts"
    )


def holds_picture(container: str, file: Excerpt) -> bool:
    """Whether a container can hold a copy of a file's picture."""
    with open_media(file) as source:
        return all(_fits(stream, container) for stream in source.streams.video if not is_cover(stream))


def _is_remade(stream: Any, extras: Extras) -> bool:
    """An MP4 file keeps its chapters and its time code in streams. The muxer makes those again from the chapters
    and the tags.
    """
    if stream.type != "data" or stream.container.format.name != MP4:
        return is_cover(stream) or (stream.type == "data" and stream.name == "dvd_nav_packet")
    chapters = extras.chapters and stream.name == "bin_data" and stream.frames <= len(extras.chapters) + 1
    return bool(chapters) or "timecode" in stream.metadata


def _add_streams(
    output: Any, container: str, source: Any, encoders: Sequence[Any], extras: Extras, lost: list[str]
) -> dict[int, Any]:
    """Add every stream in the input's order. Gives the copies, by their index in the input."""
    sounds, copies = dict(zip((track.index for track in sound_tracks(source)), encoders)), {}
    for stream in source.streams:
        if stream.index in sounds:
            _label(sounds[stream.index].add_to(output), stream)
        elif _is_remade(stream, extras):
            continue
        elif stream.type != "audio" and _fits(stream, container):
            copies[stream.index] = _add_copy(output, stream)
        elif stream.type == "video":
            raise TvfError(
                f"this format cannot hold the {codec_of(stream)} picture; try the input's own, .mkv or .mov"
            )
        elif stream.type != "subtitle":  # which are counted when the output is read back
            lost.append(f"{stream.type} stream {stream.index}")
    return copies


def _copied(source: Any, copies: dict[int, Any], origin_s: float, report: Report) -> Iterator[Any]:
    latest: dict[int, int] = {}
    for packet in packets_of(source, report):
        index = packet.stream.index
        if index not in copies or (not packet.size and packet.pts is None and packet.dts is None):
            continue
        if packet.is_corrupt and source.format.name not in SPLICEABLE:
            report.lost("truncated: the picture stops in the middle of a frame")
        shift(packet, -origin_s)
        if packet.dts is not None:
            if (
                packet.dts <= latest.get(index, packet.dts - 1) and packet.stream.type == "video"
            ):  # muxers refuse it
                packet.dts = latest[index] + 1
                packet.pts = None if packet.pts is None else max(packet.pts, packet.dts)
            latest[index] = packet.dts
        packet.stream = copies[index]
        yield packet


def _describe(output: Any, container: str, extras: Extras) -> None:
    if container in ("mp3", "adts", "ogg"):  # whose tags we write ourselves
        return
    output.metadata.update(
        extras.tags | ({"denoised_by": BLANK.decode()} if container in ("wv", "flv") else {})
    )
    output.set_chapters(
        [
            {
                "id": number,
                "start": round(1000 * start_s),
                "end": round(1000 * end_s),
                "time_base": Fraction(1, 1000),
            }
            | {"metadata": {"title": title}}
            for number, (start_s, end_s, title) in enumerate(extras.chapters, 1)
        ]
    )
    for number, cover in enumerate(extras.covers if container == "matroska" else []):
        name = f"cover{number or ''}.{cover.mime.removeprefix('image/').replace('jpeg', 'jpg')}"
        output.add_attachment(name, cover.mime, cover.data)


def _named(place: object, packets: Iterator[Any]) -> Iterator[Any]:
    with naming(place):
        yield from uninterrupted(packets)


def _time_s(packet: Any) -> float:
    ticks = packet.pts if packet.dts is None else packet.dts
    return float("-inf") if ticks is None else float(ticks * packet.time_base)


def _origin_s(source: Any, container: str) -> float:
    """The input's time that becomes zero. A broadcast's clock may start anywhere."""
    rebased = source.format.name in SPLICEABLE and container not in ("mpegts", "m2ts")
    return (source.start_time or 0) / av.time_base if rebased else 0.0


def mux(
    path: Path,
    container: str,
    encoders: Sequence[Encoder | VorbisEncoder],
    extras: Extras,
    original: Excerpt | None,
    report: Report,
) -> list[str]:
    """Write the encoders' tracks, and every other stream of `original`. Returns what had no place."""
    lost: list[str] = []
    with ExitStack() as stack:
        options = _options(container, encoders[0].like.rate, extras)
        output = stack.enter_context(_open_output(str(path.absolute()), container, options))
        if original:
            source = stack.enter_context(open_media(original, fflags="+genpts"))
            copies, origin_s = (
                _add_streams(output, container, source, encoders, extras, lost),
                _origin_s(source, container),
            )
            streams = [_named(original.name, _copied(source, copies, origin_s, report))]
        else:
            encoders[0].add_to(output)
            streams, origin_s = [], 0.0
        _describe(output, container, extras)
        streams += [encoder.packets(container, origin_s) for encoder in encoders]
        for packet in heapq.merge(*streams, key=_time_s):
            output.mux(packet)
    return lost
