"""Reading audio files in blocks, and noticing when they are damaged.

FFmpeg says what a compressed file contains. libsndfile reads plain samples, for which it is quicker to load,
and a few formats that FFmpeg lacks or misreads. Both will read part of a file without complaint. So we first
look for joins and cuts, mend an unfinished header, and then compare what arrives with what the header
promised.
"""

import os
import re
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
import soundfile
import soxr

from tvf.errors import TvfError, naming
from tvf.files import signals_held, uninterrupted
from tvf.filters.bands import SAMPLE_RATE
from tvf.media import ogg
from tvf.media.chunks import W64, WAV, family_of, joined_waves, mended, places, wav_speakers, without_id3
from tvf.media.formats import BLOCK, USUAL, Recording, Report, Speakers, at_back, resampled
from tvf.media.framing import Excerpt, check_whole, joined_files, native_name

# Listing everything below a folder, through symbolic links too. People build a corpus by linking to folders
# elsewhere, so we follow links. A link may also lead to a folder that is listed already, or back up the tree.
# Each folder is therefore entered once, and under its own name if it has one in the tree.


def real(path: Path) -> Path:
    """The path with its links followed. Unlike `Path.resolve`, it does not fail on a loop."""
    return Path(os.path.realpath(path))


def entries_below(folder: Path, but: Path | None = None) -> Iterator[Path]:
    """The files below a folder, and the folders that we do not enter: hidden, unreadable or repeated ones."""
    seen, waiting, left_out = set(real(folder).parents), deque([folder]), but and real(but)
    while waiting:
        if (place := real(current := waiting.popleft())) == left_out:
            continue
        try:
            paths = None if place in seen else sorted(current.iterdir())
        except OSError:
            paths = None
        seen.add(place)
        yield from [current] * (paths is None)
        for path in paths or []:
            if path.name.startswith(".") or not os.path.isdir(path):
                yield path
            elif not path.is_symlink():
                waiting.appendleft(path)
            elif real(path) in place.parents:
                yield path
            else:
                waiting.append(path)  # links come last


def files_below(folder: Path) -> list[Path]:
    """The files in and below a folder, sorted, without the hidden ones. Links to folders are followed."""
    shown = (path for path in entries_below(folder) if path != folder and not path.name.startswith("."))
    return sorted(path for path in shown if not os.path.isdir(path))


@contextmanager
def open_bytes(path: Path) -> Iterator[Excerpt]:
    """A file's bytes. Errors name the cause; the caller adds the path."""
    with ExitStack() as stack:
        try:
            file = Excerpt(stack.enter_context(path.open("rb")))
        except OSError as error:
            raise TvfError(f"cannot read it ({error.strerror or 'it is not a regular file'})") from error
        if not file.size:
            raise TvfError("not an audio file: it is empty")
        yield file


def _wav_format(file: Excerpt) -> bytes:
    """libsndfile gives the channels as they are stored, and does not say which is which."""
    family = family_of(file.at(0, 40))
    found = (place for place in places(file, family) if place.name == b"fmt ") if family in (WAV, W64) else ()
    return next((file.at(place.start, min(place.size, 40)) for place in found), b"")


def _speakers(file: Excerpt, channels: int) -> Speakers:
    if layout := _wav_format(file):
        return wav_speakers(layout)
    with suppress(TvfError), ExitStack() as stack:
        return _with_ffmpeg(file, Report(salvage=True), stack).speakers if channels > 2 else ()
    return ()


def _blocks(sound: soundfile.SoundFile, report: Report) -> Iterator[np.ndarray]:
    count = 0
    try:
        while len(block := sound.read(BLOCK, always_2d=True)):
            count += len(block)
            yield block
    except soundfile.LibsndfileError:
        report.lost(f"truncated or damaged after {count / sound.samplerate:.1f} s")
    if count < sound.frames:
        report.lost(f"truncated: the header promises {sound.frames} samples, and {count} are there")


def _with_libsndfile(file: Excerpt, report: Report, stack: ExitStack) -> Recording | None:
    direct = file.whole and family_of(file.at(0, 40))  # which is faster than reading through Python
    try:
        with signals_held():
            sound = stack.enter_context(
                soundfile.SoundFile(native_name(file.name) if direct else Excerpt(file))
            )
    except (soundfile.LibsndfileError, TypeError):  # the second, if the name ends in .raw
        return None
    if sound.frames >= 2**62:  # the length was never written
        return None
    described = (sound.samplerate, sound.channels, sound.subtype, sound.frames)
    blocks = uninterrupted(_blocks(sound, report))
    return Recording(*described, blocks, sound.copy_metadata(), _speakers(file, sound.channels))


def _with_ffmpeg(file: Excerpt, report: Report, stack: ExitStack) -> Recording:
    from tvf.media.decoding import NOT_AUDIO, decode, open_media, sound_tracks

    container = stack.enter_context(open_media(file))
    if not (tracks := sound_tracks(container)):
        silent = container.streams.video and not container.streams.audio
        raise TvfError("not an audio file: it has a picture and no sound" if silent else NOT_AUDIO)
    check_whole(file, report)
    return decode(tracks[0], file, report)


# libsndfile keeps the rarer codecs inside WAV and its kin. FFmpeg takes NMS ADPCM for another codec, and
# drops the end of some ALAC in CAF.
ADPCM_OR_MPEG = (b"\x02\0", b"\x11\0", b"\x50\0", b"\x55\0")  # as a WAV header names them


@contextmanager
def _open_part(file: Excerpt, report: Report) -> Iterator[Recording]:
    file = mended(file, report)
    compressed = re.match(rb"fLaC|OggS|ID3|\xff", file.at(0, 4)) or _wav_format(file)[:2] in ADPCM_OR_MPEG
    with ExitStack() as stack:
        recording = None if compressed else _with_libsndfile(file, report, stack)
        yield recording or _with_ffmpeg(file, report, stack)


def _parts(file: Excerpt, report: Report) -> list[Excerpt]:
    """The parts of a joined file need not agree. The whole gets the highest rate and the most channels of any
    part, so that no part loses anything.
    """
    file = without_id3(file)
    if file.at(0, 4) == b"OggS":
        return ogg.links(file, report)
    return joined_waves(file) if family_of(file.at(0, 40)) else joined_files(file)


def _routing(part: Recording, whole: Recording) -> np.ndarray:
    """The matrix that takes each channel of a part to its speaker. Mono goes to both sides of stereo."""
    have, wanted = (at_back(one.speakers or USUAL.get(one.channels, ())) for one in (part, whole))
    if have and set(have) <= set(wanted):
        return np.array([[float(name == other) for other in wanted] for name in have])
    return np.ones((1, whole.channels)) if part.channels == 1 else np.eye(part.channels, whole.channels)


def _described(files: list[Excerpt], report: Report) -> dict[Excerpt, Recording]:
    """The parts that can be opened. Each is closed again, since there may be hundreds."""
    parts = {}
    for number, file in enumerate(files, 1):
        try:
            with _open_part(file, report) as part:
                parts[file] = part
        except TvfError:
            if number == len(files) and not parts:
                raise
            report.lost(f"part {number} of {len(files)} is truncated or damaged")
    return parts


def _joined(files: list[Excerpt], report: Report) -> Recording:
    described = _described(files, report)
    parts = list(described.values())
    widest, rate = max(parts, key=lambda part: part.channels), max(part.rate for part in parts)
    if len({(part.rate, part.channels) for part in parts}) > 1:
        report.note(f"its {len(parts)} parts differ; all are now {widest.channels}-channel at {rate} Hz")

    def blocks() -> Iterator[np.ndarray]:
        for file in described:
            with _open_part(file, report) as part:
                routing = _routing(part, widest)
                yield from (
                    block @ routing for block in resampled(part.blocks, part.channels, part.rate, rate)
                )

    known = all(part.frames is not None for part in parts)
    frames = sum(round((part.frames or 0) * rate / part.rate) for part in parts) if known else None
    depths = [part.subtype for part in parts if part.subtype in ("PCM_24", "PCM_32", "FLOAT", "DOUBLE")]
    subtype = depths[0] if depths else parts[0].subtype
    return replace(widest, rate=rate, subtype=subtype, frames=frames, blocks=blocks(), tags=parts[0].tags)


def _as_first_decoded(file: Excerpt, like: Recording, report: Report, stack: ExitStack) -> Recording:
    """Training data, test sets and fitting keep their first decoder for Vorbis. The shipped models and the
    committed scores come from libsndfile's samples. Those differ from FFmpeg's only by rounding, but that is
    enough to send a training run another way. libsndfile misreads a stream that was trimmed, so it gets only
    one that starts at time zero.
    """
    first = list(islice(like.blocks, 1))  # the start is known only after this
    plain = not like.timing.start_s and like.channels <= 2
    return (plain and _with_libsndfile(file, report, stack)) or replace(
        like, blocks=chain(first, like.blocks)
    )


@contextmanager
def open_audio(path: Path, report: Report | None = None, *, repeatable: bool = False) -> Iterator[Recording]:
    """Open a file by its contents, whatever its name. Errors name the cause; the caller adds the path.

    `repeatable` keeps libsndfile's rounding for Vorbis, on which the committed results depend.
    """
    report = report or Report()
    with open_bytes(path) as file, ExitStack() as stack:
        first, *others = parts = _parts(file, report)
        like = _joined(parts, report) if others else stack.enter_context(_open_part(first, report))
        former = repeatable and like.subtype == "VORBIS" and not others
        yield _as_first_decoded(first, like, report, stack) if former else like


def read_mono(path: Path, longest_s: float = np.inf) -> np.ndarray:
    """A whole file as float32 at 48 kHz, its channels averaged. Refuses one longer than `longest_s`."""
    with naming(path), open_audio(path, repeatable=True) as recording:
        pieces, count = [np.empty(0, np.float32)], 0
        for block in recording.blocks:
            pieces.append(block.mean(axis=1).astype(np.float32))
            count += len(block)
            if count > longest_s * recording.rate:
                raise TvfError(f"too long: the limit is {longest_s:g} s")
    audio = np.concatenate(pieces)
    return audio if recording.rate == SAMPLE_RATE else soxr.resample(audio, recording.rate, SAMPLE_RATE)


# A corpus is listed by suffix, so that its contents never depend on which decoders are installed.
SUFFIXES = (
    ".wav",
    ".flac",
    ".ogg",
    ".oga",
    ".opus",
    ".mp3",
    ".aiff",
    ".aif",
    ".aifc",
    ".m4a",
    ".caf",
    ".w64",
)


def audio_files(folder: Path) -> list[Path]:
    """The audio files in and below a folder, sorted, without the hidden ones."""
    return [path for path in files_below(folder) if path.suffix.lower() in SUFFIXES]
