"""Writing a recording in blocks, atomically, in the format that its name asks for.

This joins the parts: it chooses a codec, has libsndfile or FFmpeg write the sound, adds the tags, and reads
the result back to see what is missing from it.
"""

import re
import struct
from collections import deque
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from tvf.errors import TvfError
from tvf.files import atomic, scratch
from tvf.media.formats import (  # noqa: F401
    BITS,
    BOXED,
    FLOATS,
    USUAL,
    Format,
    Quantiser,
    Recording,
    Report,
    at_back,
    bit_rate_for,
    codec_for,
    format_of,
    resampled,
)
from tvf.media.framing import Excerpt, boxes, copy
from tvf.media.metadata import Extras, lost_extras, lost_tags, read_extras
from tvf.media.ogg import write_with_comments
from tvf.media.own_output import BLANK, seal, set_aside
from tvf.media.reading import open_audio
from tvf.media.sndfile import (
    WRITING_FAILED,
    rewriting,
    vorbis_bit_rate,
    vorbis_level,
    write_chunked,
    write_flac,
    write_vorbis,
)
from tvf.media.tags import box, id3, mp4_items, vorbis_comments, with_items


@dataclass
class Output:
    """A file to write, what goes in it beside the sound, and what came of writing it."""

    path: Path
    extras: Extras = field(default_factory=Extras)
    original: Excerpt | None = None  # the input, if its other streams are to be copied
    bit_rate: int | None = None
    may_resample: bool = False
    keep_old: bool = False  # whether to set aside a recording that is in the way
    report: Report = field(default_factory=Report)
    input_report: Report = field(default_factory=Report)  # for faults in the streams that are copied
    clipped: int = 0
    lost: list[str] = field(default_factory=list)


def _at_a_rate_for(codec: str, like: Recording, output: Output) -> Recording:
    from tvf.media.encoders import rates_of

    rates = rates_of(codec)
    if not rates or like.rate in rates:
        return like
    if not output.may_resample and not format_of(output.path).streams:
        asked = f"--format {output.path.suffix[1:].lower()}"
        raise TvfError(
            f"this format cannot hold {like.rate} Hz; choose .wav or .flac, or give {asked} to resample"
        )
    rate = next((rate for rate in rates if rate > like.rate), rates[-1])
    output.report.note(f"{codec} cannot hold {like.rate} Hz, so the sound is now at {rate} Hz")
    if (stamp := output.extras.tags.get("time_reference", "")).isdecimal():  # which counts samples
        tags = output.extras.tags | {"time_reference": str(int(stamp) * rate // like.rate)}
        output.extras = replace(output.extras, tags=tags, comments=[], id3=b"")
    return replace(like, rate=rate, blocks=resampled(like.blocks, like.channels, like.rate, rate))


def _check_bit_rate(codec: str, given: int, output: Output) -> None:
    if output.bit_rate and given and abs(given / output.bit_rate - 1) > 0.1:
        output.report.note(f"the nearest bit rate that {codec} has for this sound is {given / 1000:.0f} kb/s")


def _vorbis_bit_rate(like: Recording, output: Output) -> int:
    wanted = output.bit_rate or bit_rate_for("vorbis", like)
    if output.bit_rate:
        level = vorbis_level(wanted, like.rate, like.channels)
        _check_bit_rate("vorbis", vorbis_bit_rate(level, like.rate, like.channels), output)
    return wanted


def _encoder(like: Recording, output: Output, stack: ExitStack) -> Any:
    from tvf.media.encoders import Encoder, VorbisEncoder, choose_coding

    codec, in_step = codec_for(format_of(output.path), like, output.bit_rate), output.original is not None
    if codec == "vorbis":
        return VorbisEncoder(
            like, _vorbis_bit_rate(like, output), stack.enter_context(scratch(output.path)), in_step
        )
    like = _at_a_rate_for(codec, like, output)
    if codec == "pcm" and format_of(output.path).container not in output.extras.container:
        like = replace(like, codec="")  # every container takes little-endian PCM
    coding = choose_coding(codec, like, output.bit_rate or bit_rate_for(codec, like))
    _check_bit_rate(codec, coding.bit_rate, output)
    return Encoder(like, coding, in_step)


def _write_with_ffmpeg(path: Path, sounds: list[Recording], container: str, output: Output) -> None:
    import av  # slow to import, and most files never need it

    from tvf.media.muxing import mux

    with ExitStack() as stack:
        encoders = [_encoder(like, output, stack) for like in sounds]
        try:
            output.lost += mux(path, container, encoders, output.extras, output.original, output.input_report)
        except av.FFmpegError as error:
            hint = "" if isinstance(error, OSError) or container == "matroska" else "; try .mkv or .wav"
            raise TvfError(f"cannot write it in this format ({error.strerror}){hint}") from error
    if not any(encoder.samples for encoder in encoders) and not output.extras.picture:
        raise TvfError("this format cannot hold a recording with no samples; choose .wav")
    output.clipped = sum(encoder.clipped for encoder in encoders)


# Each container has some element that players skip, which is where the seal goes.
_NULL_PACKET = (b"\x47\x1f\xff\x10" + BLANK).ljust(188, b"\xff")
PADDING = {
    **dict.fromkeys(BOXED, box(b"free", BLANK)),
    "avi": b"JUNK" + struct.pack("<I", len(BLANK)) + BLANK,
    "asf": bytes.fromhex("74d40618dfca0945a4ba9aabcb96aae8") + struct.pack("<Q", 24 + len(BLANK)) + BLANK,
    "mpegts": _NULL_PACKET,
    "m2ts": bytes(4) + _NULL_PACKET,
    "vob": b"\0\0\1\xbe" + struct.pack(">H", len(BLANK)) + BLANK,
}


def _add_mp4_items(path: Path, extras: Extras) -> None:
    tags = lost_tags(extras, read_extras(path, measure=False)) if extras.tags else {}
    with path.open("r+b") as stream:
        file = Excerpt(stream)
        position = dict(boxes(file))[b"moov"]
        index = with_items(file.at(position, file.size), mp4_items(tags, extras.covers))
        stream.seek(position)
        stream.write(index)


def _fill_void(path: Path) -> None:
    """FFmpeg leaves an empty element near the start of a Matroska file."""
    with path.open("r+b") as stream:
        if void := re.search(rb"\xec\x01\0{6}.\0{%d}" % len(BLANK), stream.read(1024), re.DOTALL):
            stream.seek(void.end() - len(BLANK))
            stream.write(BLANK)


def _finish(path: Path, container: str, extras: Extras) -> None:
    """Add the tags that the sound's writer could not, and the blank for the seal."""
    if container in ("ipod", "mp4") and (extras.tags or extras.covers):
        _add_mp4_items(path, extras)
    if container in PADDING:
        with path.open("ab") as stream:
            stream.write(PADDING[container])
    elif container in ("matroska", "webm"):
        _fill_void(path)
    elif container == "ogg":
        with rewriting(path) as (old, new):
            write_with_comments(old, new, vorbis_comments(extras, covers=True))
    elif container in ("mp3", "adts"):
        with rewriting(path) as (old, new):
            new.write(id3(extras))
            copy(old, new)


def _check_decodes(path: Path) -> None:
    """No output takes its name before it has been checked. libsndfile's files are checked as they are closed,
    and FFmpeg's are decoded here. FFmpeg cannot recognise a stream of only a frame or two, so one that will
    not open is no failure.
    """
    with suppress(TvfError), open_audio(path, report := Report(salvage=True)) as written:
        deque(written.blocks, maxlen=0)
    if report.damaged:
        raise TvfError(WRITING_FAILED)


def _missing(path: Path, like: Recording, extras: Extras) -> list[str]:
    """What the input had and the file at `path` has not."""
    any_extras = lost_extras(extras, Extras())
    lost = lost_extras(extras, read_extras(path, measure=False)) if any_extras else []
    if like.speakers and like.speakers not in (USUAL[1], USUAL[2]):
        with suppress(TvfError), open_audio(path) as written:
            lost += ["the channel layout"] * (set(at_back(written.speakers)) != set(at_back(like.speakers)))
    return lost


def _write_sound(path: Path, sounds: list[Recording], kind: Format, output: Output) -> None:
    if kind.container == "FLAC":
        output.clipped = write_flac(path, sounds[0], output.extras)
    elif kind.container.isupper():
        output.clipped = write_chunked(path, sounds[0], kind.container, output.extras)
    elif kind.container == "ogg" and codec_for(kind, sounds[0]) == "vorbis":
        output.clipped = write_vorbis(path, sounds[0], _vorbis_bit_rate(sounds[0], output))
    else:
        _write_with_ffmpeg(path, sounds, kind.container, output)
        _check_decodes(path)


def write_recordings(sounds: list[Recording], output: Output) -> None:
    """Write one sound track, or one for each of those in `output.original`."""
    kind = format_of(output.path)
    with atomic(output.path) as temporary:
        try:
            _write_sound(temporary, sounds, kind, output)
            _finish(temporary, kind.container, output.extras)
            seal(temporary)
            output.lost += _missing(temporary, sounds[0], output.extras)
            if output.keep_old and (kept := set_aside(output.path)):
                output.report.note(f"tvf did not write the file that was here, so it is kept as {kept.name}")
        except OSError as error:
            raise TvfError(f"writing failed ({error.strerror})") from error


def write_audio(path: Path, blocks: Iterable[np.ndarray], like: Recording) -> int:
    """Write float blocks (samples, channels) with the rate and depth of `like`. Returns the samples clipped."""
    write_recordings([replace(like, blocks=iter(blocks))], output := Output(path, Extras(like.tags)))
    return output.clipped
