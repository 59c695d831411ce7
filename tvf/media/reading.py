"""Reading files and pipes in blocks, and listing the files of a folder.

libsndfile reads plain samples, for which it is quicker to load, and a few formats that FFmpeg lacks or misreads.
FFmpeg reads the rest. Both will read part of a file without complaint, so `containers` looks at it first.
"""

import io
import os
import re
import struct
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
import soxr

from tvf.errors import TvfError, naming
from tvf.filters.bands import SAMPLE_RATE
from tvf.media import containers
from tvf.media.containers import W64, WAV, WAV_CODES, Excerpt, family_of, wav_speakers
from tvf.media.formats import BLOCK, DEEP, Recording, Report, at_back, resampled, usual_speakers

# A corpus is listed by suffix, so that its contents never depend on which decoders are installed.
SUFFIXES = ".wav .flac .ogg .oga .opus .mp3 .aiff .aif .aifc .m4a .caf .w64".split()  # noqa: SIM905
# As a WAV header names them. libsndfile keeps the rarer codecs: FFmpeg misreads NMS ADPCM, and ALAC in CAF.
ADPCM_OR_MPEG = (b"\x02\0", b"\x11\0", b"\x50\0", b"\x55\0")


class SilentFilmError(TvfError):
    """The file has a picture and no sound."""


def real(path: Path) -> Path:
    """The path with its links followed. Unlike `Path.resolve`, it does not fail on a loop."""
    return Path(os.path.realpath(path))


def entries_below(folder: Path, but: Path | None = None) -> Iterator[Path]:
    """The files below a folder, and the folders that we do not enter: hidden, unreadable or repeated ones.

    Links are followed last, so each folder is entered once, and under its own name if it has one in the tree.
    """
    seen = set(real(folder).parents)
    waiting = deque([folder])
    while waiting:
        current = waiting.popleft()
        place = real(current)
        if but and place == real(but):
            continue
        if place in seen or not os.access(place, os.R_OK | os.X_OK):
            yield current
            continue
        seen.add(place)
        for path in sorted(current.iterdir()):
            if path.name.startswith(".") or not os.path.isdir(path) or real(path) in place.parents:
                yield path
            elif path.is_symlink():
                waiting.append(path)
            else:
                waiting.appendleft(path)


def files_below(folder: Path) -> list[Path]:
    """The files in and below a folder, sorted, without the hidden ones. Links to folders are followed."""
    entries = entries_below(folder) if os.path.isdir(folder) else []
    return sorted(path for path in entries if not (path.name.startswith(".") or os.path.isdir(path)))


def audio_files(folder: Path) -> list[Path]:
    """Those of `files_below` that are named as sound."""
    return [path for path in files_below(folder) if path.suffix.lower() in SUFFIXES]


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


def _with_libsndfile(file: Excerpt, report: Report, stack: ExitStack) -> Recording | None:
    name = file.name if os.name == "nt" else os.fsencode(file.name)
    by_name = file.whole and (family_of(file) or file.at(0, 4) == b"OggS")  # it takes others by their suffix
    try:
        sound = stack.enter_context(soundfile.SoundFile(name if by_name else Excerpt(file)))
    except (soundfile.LibsndfileError, TypeError):  # the second, if the name ends in .raw
        return None

    def blocks() -> Iterator[np.ndarray]:
        count = 0
        with suppress(soundfile.LibsndfileError):
            while len(block := sound.read(BLOCK, always_2d=True)):
                count += len(block)
                yield block
        if count < sound.frames:
            report.lost(f"truncated or damaged after {count / sound.samplerate:.1f} s")

    recording = Recording(sound.samplerate, sound.channels, sound.subtype, sound.frames, blocks())
    return recording if sound.frames < 2**62 else None  # or the length was never written


def _with_ffmpeg(file: Excerpt, report: Report, stack: ExitStack) -> Recording:
    from tvf.media.decoding import NOT_AUDIO, decode, open_media, sound_tracks

    container = stack.enter_context(open_media(file))
    if container.streams.video and not container.streams.audio:
        raise SilentFilmError("not an audio file: it has a picture and no sound")
    if not (tracks := sound_tracks(container)):
        raise TvfError(NOT_AUDIO)
    containers.check_whole(file, report)
    return decode(tracks[0], file, report)


@contextmanager
def _open_part(file: Excerpt, report: Report) -> Iterator[Recording]:
    file = containers.mended(file, report)
    family = family_of(file)
    layout = dict(family.chunks(file)).get(b"fmt ", b"") if family and family in (WAV, W64) else b""
    compressed = re.match(rb"fLaC|OggS|ID3|\xff", file.at(0, 4)) or layout[:2] in ADPCM_OR_MPEG
    with ExitStack() as stack:
        plain = None if compressed else _with_libsndfile(file, report, stack)
        if plain and layout:
            plain.speakers = wav_speakers(layout)
        elif plain and plain.channels > 2:
            with suppress(TvfError):
                plain.speakers = _with_ffmpeg(file, Report(salvage=True), stack).speakers
        yield plain or _with_ffmpeg(file, report, stack)


def _routing(part: Recording, whole: Recording) -> np.ndarray:
    """The matrix that takes each channel of a part to its speaker. Mono goes to both sides of stereo."""
    have, wanted = (at_back(one.speakers or usual_speakers(one.channels)) for one in (part, whole))
    if have and set(have) <= set(wanted):
        return np.array([[float(name == other) for other in wanted] for name in have])
    return np.ones((1, whole.channels)) if part.channels == 1 else np.eye(part.channels, whole.channels)


def _joined(files: list[Excerpt], report: Report) -> Recording:
    """The parts as one recording, with the highest rate and the most channels of any, so that none loses."""
    described = {}
    for number, file in enumerate(files, 1):
        try:
            with _open_part(file, report) as part:  # and closed again, since there may be hundreds
                described[file] = part
        except TvfError:
            if number == len(files) and not described:
                raise
            report.lost(f"part {number} of {len(files)} is truncated or damaged")
    parts = list(described.values())
    widest = max(parts, key=lambda part: part.channels)
    rate = max(part.rate for part in parts)
    if len({(part.rate, part.channels) for part in parts}) > 1:
        report.note(f"its {len(parts)} parts differ; all are now {widest.channels}-channel at {rate} Hz")

    def blocks() -> Iterator[np.ndarray]:
        for file in described:
            with _open_part(file, report) as part:
                routing = _routing(part, widest)
                for block in resampled(part.blocks, part.channels, part.rate, rate):
                    yield block @ routing

    lengths = [round(part.frames * rate / part.rate) for part in parts if part.frames is not None]
    frames = sum(lengths) if len(lengths) == len(parts) else None
    subtype = next((part.subtype for part in parts if part.subtype in DEEP), parts[0].subtype)
    return replace(widest, rate=rate, subtype=subtype, frames=frames, blocks=blocks())


@contextmanager
def open_audio(path: Path, report: Report | None = None, *, repeatable: bool = False) -> Iterator[Recording]:
    """Open a file by its contents, whatever its name. Errors name the cause; the caller adds the path.

    `repeatable` leaves Vorbis to libsndfile, from whose samples the shipped models and the committed scores come.
    FFmpeg's differ only by rounding, but that is enough to send a training run another way.
    """
    report = report or Report()
    with open_bytes(path) as file, ExitStack() as stack:
        first, *others = containers.parts_of(containers.without_id3(file), report)
        like = _joined([first, *others], report) if others else stack.enter_context(_open_part(first, report))
        if repeatable and like.subtype == "VORBIS" and like.channels <= 2 and not others:
            like.read_ahead()
            if not like.timing.start_s:  # libsndfile misreads a stream that was trimmed
                like = _with_libsndfile(first, report, stack) or like
        yield like


def read_mono(path: Path, longest_s: float = np.inf, rate: int = SAMPLE_RATE) -> np.ndarray:
    """A whole file as float32 at this rate, its channels averaged. Refuses one longer than `longest_s`."""
    pieces = [np.empty(0, np.float32)]
    count = 0
    with naming(path), open_audio(path, repeatable=True) as recording:
        for block in recording.blocks:
            pieces.append(block.mean(axis=1).astype(np.float32))
            count += len(block)
            if count > longest_s * recording.rate:
                raise TvfError(f"too long: the limit is {longest_s:g} s")
    audio = np.concatenate(pieces)
    return audio if recording.rate == rate else soxr.resample(audio, recording.rate, rate)


# On a pipe both libraries wait for full buffers, and live sound must move as soon as it is there.
NOT_SOUND = rb"(?s)\0?([ -~]{4}...\0|ID3|TAG|APETAGEX)|\0{256}"  # a chunk, a tag or padding


def _arriving(stream: io.BufferedIOBase, size: int, header_size: int, report: Report) -> Iterator[bytes]:
    """The bytes of the sound, whose `size` is 0 if unknown, and may be wrong in the same ways as a file's."""
    left = size
    while left and (data := stream.read1(min(65_536, left))):
        left -= len(data)
        yield data
    if left not in (0, header_size, header_size - 8):  # some writers count the header as sound
        report.lost("truncated: the input ended early")
    if size:
        following = stream.read(256)
        if len(following) < 256 or re.match(NOT_SOUND, following):
            return
        report.note(containers.UNFINISHED)
        yield following
    yield from iter(lambda: stream.read1(65_536), b"")


def read_raw(pieces: Iterator[bytes], rate: int, channels: int, subtype: str, report: Report) -> Recording:
    """Little-endian samples, passed on as soon as they arrive."""
    width = channels * WAV_CODES[subtype][1] // 8

    def blocks() -> Iterator[np.ndarray]:
        held = b""
        for data in pieces:
            held += data
            if whole := len(held) - len(held) % width:
                raw = io.BytesIO(held[:whole])
                with soundfile.SoundFile(raw, "r", rate, channels, subtype, "LITTLE", "RAW") as sound:
                    yield sound.read(always_2d=True)
                held = held[whole:]
        if held not in (b"", b"\0"):  # WAV pads to an even size
            report.lost("truncated: the input ended early")

    return Recording(rate, channels, subtype, None, blocks())


def read_wav(stream: io.BufferedIOBase, report: Report) -> Recording:
    """A WAV stream from a pipe."""
    if not re.match(WAV.magic, stream.read(WAV.first), re.DOTALL):
        raise TvfError("not a WAV stream; for raw PCM give --raw, --rate and --channels")
    header_size = WAV.first + 8
    layout = b""
    while True:
        name, size = struct.unpack("<4sI", stream.read(8).ljust(8, b"\xff"))
        if name == b"data" and len(layout) >= 16:
            break
        if size > 2**24:
            raise TvfError("truncated or damaged WAV header")
        body = stream.read(size + size % 2)
        header_size += 8 + len(body)
        layout = body if name == b"fmt " else layout
    code, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", layout)
    if layout.startswith(containers.EXTENSIBLE):
        code = int.from_bytes(layout[24:26], "little")
    subtype = next((kind for kind, known in WAV_CODES.items() if known == (code, bits)), None)
    if subtype is None or not channels:
        raise TvfError("only integer or floating-point WAV can be read from a pipe")
    pieces = _arriving(stream, size if size < containers.UNKNOWN_SIZE else 0, header_size, report)
    return replace(read_raw(pieces, rate, channels, subtype, report), speakers=wav_speakers(layout))
