"""Writing a recording in blocks: to a pipe, or atomically to a file in the format that its name asks for.

libsndfile or FFmpeg writes the sound, and then the tags are added. No file takes its name before it has been read
back, which also shows what its format had no place for.
"""

import io
import os
import shutil
from collections import deque
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import soundfile
from mutagen import MutagenError, oggvorbis

from tvf.errors import TvfError
from tvf.files import atomic
from tvf.media import formats, tags
from tvf.media.containers import AIFF, CAF, LARGEST, W64, WAV, WAV_CODES, Excerpt, wav_format
from tvf.media.formats import DEEP, Recording, Report, at_back, codec_for, format_of, in_mask_order, mask_of
from tvf.media.reading import open_audio

if TYPE_CHECKING:
    from tvf.media.encoding import Track

FAMILIES = {"WAV": WAV, "RF64": WAV, "W64": W64, "AIFF": AIFF, "CAF": CAF}
WRITING_FAILED = "writing failed; is the disk full?"
NO_SAMPLES = "this format cannot hold a recording with no samples; choose .wav"
SYSTEM_ERROR = 2  # libsndfile's code
BY_MASK = b"\0\1\0\0"  # the layout tag with which AIFF and CAF say that a WAV channel mask follows


@dataclass
class Output:
    """A file to write, what goes in it beside the sound, and what came of writing it."""

    path: Path
    bit_rate: int | None = None
    may_resample: bool = False
    input_report: Report = field(default_factory=Report)  # for faults in the streams that are copied
    extras: tags.Extras = field(default_factory=tags.Extras)
    report: Report = field(default_factory=Report)
    lost: list[str] = field(default_factory=list)

    def note_bit_rate(self, codec: str, given: int) -> None:
        if self.bit_rate and given and abs(given / self.bit_rate - 1) > 0.1:
            self.report.note(f"the nearest bit rate that {codec} has for this is {given / 1000:.0f} kb/s")


class _Draft(soundfile.SoundFile):
    def flush(self) -> None:
        """Closing would otherwise wait for the disk, once for each file of a folder."""


def _encode(file: IO[bytes], like: Recording, container: str, report: Report, level: Any = None) -> _Draft:
    """Write with libsndfile, in the sample format nearest to the input's. Returns the closed file."""
    own = {"ALAC_20": "PCM_24", "ALAC_24": "PCM_24", "ALAC_32": "PCM_32"}.get(like.subtype, like.subtype)
    choices = [own] if own in (*WAV_CODES, "PCM_S8") else []
    choices += {"PCM_S8": ["PCM_U8"], "PCM_U8": ["PCM_S8"]}.get(own, ["PCM_24"] if own in DEEP else [])
    subtype = next(kind for kind in (*choices, "PCM_16", "VORBIS") if soundfile.check_format(container, kind))
    speakers = in_mask_order(like.speakers)
    if container == "OGG":
        speakers = tuple(sorted(formats.usual_speakers(like.channels), key=formats.OGG_ORDER.index))
    order = formats.channel_order(like, speakers)
    options = {"format": container, "compression_level": level}
    sound = None
    try:
        with _Draft(os.dup(file.fileno()), "w", like.rate, like.channels, subtype, **options) as sound:
            for block in formats.limited(like, subtype, report):
                samples = formats.quantised(block[:, order], subtype)
                for start in range(0, len(block), formats.BLOCK):  # a long one can crash the Vorbis encoder
                    sound.write(samples[start : start + formats.BLOCK])
        if not sound.frames and container == "FLAC":
            raise TvfError(NO_SAMPLES)
        os.lseek(file.fileno(), 0, os.SEEK_SET)
        with soundfile.SoundFile(os.dup(file.fileno())) as written:  # a failure while closing is not reported
            if sound.frames and written.seek(sound.frames - 1) + len(written.read(1)) != sound.frames:
                raise TvfError(WRITING_FAILED)
    except (soundfile.LibsndfileError, AssertionError) as error:
        if sound is not None or getattr(error, "code", 0) == SYSTEM_ERROR:
            raise TvfError(WRITING_FAILED) from error
        shape = f"{like.channels} channels at {like.rate} Hz"
        raise TvfError(f"this format cannot hold {shape}; choose .wav") from error
    return sound


def _write_chunked(path: Path, like: Recording, container: str, output: Output) -> None:
    """libsndfile has no place for speakers or for most tags, so its samples are copied behind a fuller header."""
    family = FAMILIES[container]
    speakers = in_mask_order(like.speakers)
    with TemporaryFile(dir=path.parent, buffering=0) as file, path.open("wb") as new:
        # We cannot always know beforehand whether WAV will pass 4 GB. The new header makes it plain if it has not.
        sound = _encode(file, like, "RF64" if family is WAV else container, output.report)
        draft = Excerpt(file)
        start = next(start for name, start, _ in family.places(draft) if name == family.sound)
        size = family.lead + sound.frames * like.channels * WAV_CODES.get(sound.subtype, (0, 8))[1] // 8
        chunks = [chunk for chunk in family.chunks(draft) if chunk[0] in (b"FVER", b"COMM", b"desc")]
        if family in (WAV, W64):
            chunks.append(wav_format(sound.subtype, like.rate, like.channels, speakers))
        elif mask := mask_of(speakers):
            chunks.append((b"CHAN" if family is AIFF else b"chan", BY_MASK + mask.to_bytes(4) + bytes(4)))
        if family is WAV and sound.subtype not in formats.BITS:
            chunks.append((b"fact", min(sound.frames, LARGEST).to_bytes(4, "little")))
        chunks += tags.tag_chunks(output.extras, family, like.rate)
        new.write(family.header(draft.at(0, 40), chunks, size, long=container == "RF64"))
        shutil.copyfileobj(Excerpt(file, start, start + size), new)
        new.write(bytes(size % 2 if family in (WAV, AIFF) else 0))


def _write_vorbis(file: IO[bytes], like: Recording, output: Output) -> None:
    """libsndfile takes a level of compression, not a bit rate. We search by the rate that its header states."""
    wanted = output.bit_rate or formats.bit_rate_for("vorbis", like)

    def bit_rate(level: float) -> int:
        rate = min(like.rate, 48_000)  # above this it states none
        trial = io.BytesIO()
        soundfile.write(trial, np.zeros((1, like.channels)), rate, format="OGG", compression_level=level)
        return oggvorbis.OggVorbisInfo(Excerpt(trial)).bitrate

    low, high = 0.0, 1.0
    for _ in range(7):
        middle = (low + high) / 2
        low, high = (middle, high) if bit_rate(middle) > wanted else (low, middle)
    level = min(low, high, key=lambda level: abs(bit_rate(level) - wanted))
    output.note_bit_rate("vorbis", bit_rate(level))
    _encode(file, like, "OGG", output.report, level)


def _encoder(like: Recording, output: Output, stack: ExitStack) -> "Track":
    from tvf.media.encoding import Encoder, VorbisCopier, rates_of

    kind = format_of(output.path)
    codec = codec_for(kind, like, output.bit_rate)
    if codec == "vorbis":
        file = stack.enter_context(TemporaryFile(dir=output.path.parent, buffering=0))  # noqa: SIM115
        _write_vorbis(file, like, output)
        return VorbisCopier(like, file)
    if (rates := rates_of(codec)) and like.rate not in rates:
        if not (output.may_resample or kind.streams):
            advice = f"choose .wav or .flac, or give --format {output.path.suffix[1:].lower()} to resample"
            raise TvfError(f"this format cannot hold {like.rate} Hz; {advice}")
        rate = next((rate for rate in rates if rate > like.rate), rates[-1])
        output.report.note(f"{codec} cannot hold {like.rate} Hz, so the sound is now at {rate} Hz")
        if (stamp := output.extras.tags.get("time_reference", "")).isdecimal():  # which counts samples
            output.extras.tags["time_reference"] = str(int(stamp) * rate // like.rate)
            output.extras = replace(output.extras, comments=[], id3_tag=None)
        like = replace(like, rate=rate, blocks=formats.resampled(like.blocks, like.channels, like.rate, rate))
    if codec == "pcm" and kind.container not in output.extras.container:
        like = replace(like, codec="pcm")  # every container takes little-endian PCM
    encoder = Encoder(like, codec, output.bit_rate or formats.bit_rate_for(codec, like), output.report)
    output.note_bit_rate(codec, encoder.bit_rate)
    return encoder


def _write_with_ffmpeg(path: Path, sounds: list[Recording], container: str, output: Output) -> None:
    from tvf.media.encoding import av, mux

    with ExitStack() as stack:
        encoders = [_encoder(like, output, stack) for like in sounds]
        try:
            output.lost += mux(path, container, encoders, output.extras, output.input_report)
        except av.FFmpegError as error:
            hint = "" if isinstance(error, OSError) or container == "matroska" else "; try .mkv or .wav"
            raise TvfError(f"cannot write it in this format ({error.strerror}){hint}") from error
    if not any(encoder.samples for encoder in encoders) and not output.extras.picture:
        raise TvfError(NO_SAMPLES)
    # FFmpeg cannot recognise a stream of only a frame or two, so one that will not open is no failure.
    with suppress(TvfError), open_audio(path, report := Report(salvage=True)) as written:
        deque(written.blocks, maxlen=0)
    if report.damaged:
        raise TvfError(WRITING_FAILED)


def _write(path: Path, sounds: list[Recording], output: Output) -> None:
    kind = format_of(output.path)
    like = sounds[0]
    if kind.container in FAMILIES:
        _write_chunked(path, like, kind.container, output)
    elif kind.container == "FLAC":
        with path.open("w+b", buffering=0) as file:
            _encode(file, like, "FLAC", output.report)
        usual = in_mask_order(like.speakers) == formats.usual_speakers(like.channels) and like.channels <= 4
        tags.write_comments(path, output.extras, 0 if usual else mask_of(like.speakers))
    elif kind.container == "ogg" and codec_for(kind, like) == "vorbis":
        with path.open("w+b", buffering=0) as file:
            _write_vorbis(file, like, output)
    else:
        _write_with_ffmpeg(path, sounds, kind.container, output)
    if kind.container == "ogg":
        tags.write_comments(path, output.extras)
    elif kind.container in ("mp3", "adts"):
        tags.write_id3(path, output.extras)
    elif kind.container in ("ipod", "mp4"):
        tags.write_mp4_items(path, output.extras)


def write_recordings(sounds: list[Recording], output: Output) -> None:
    """Write one sound track, or one for each of those in `output.extras.original`."""
    with atomic(output.path) as path:
        try:
            _write(path, sounds, output)
        except (OSError, MutagenError) as error:
            raise TvfError(f"writing failed ({getattr(error, 'strerror', error)})") from error
        if tags.lost_extras(output.extras, tags.Extras()):
            output.lost += tags.lost_extras(output.extras, tags.read_extras(path))
        if mask_of(sounds[0].speakers):
            with suppress(TvfError), open_audio(path) as written:
                if set(at_back(written.speakers)) != set(at_back(sounds[0].speakers)):
                    output.lost.append("the channel layout")


def write_pipe(stream: IO[bytes], like: Recording, raw: str | None, report: Report) -> None:
    """Write WAV of open length, or PCM of the subtype `raw`, flushing each block."""
    subtype = raw or (like.subtype if like.subtype in (*DEEP, "PCM_U8") else "PCM_16")
    speakers = in_mask_order(like.speakers)
    order = formats.channel_order(like, speakers)
    if not raw:
        layout = WAV.packed([wav_format(subtype, like.rate, like.channels, speakers)])
        stream.write(WAV.opening(b"RIFF", LARGEST) + b"WAVE" + layout + WAV.opening(b"data", LARGEST))
    for block in formats.limited(like, subtype, report, live=True):
        samples = formats.quantised(block[:, order], subtype)
        soundfile.write(encoded := io.BytesIO(), samples, like.rate, subtype, "LITTLE", "RAW")
        stream.write(encoded.getvalue())
        stream.flush()
