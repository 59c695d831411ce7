"""Denoising one file or pipe.

This is `tvf denoise`: a reader, the denoiser and a writer, joined by generators, so that only a few blocks
are ever in memory.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from tvf.errors import naming
from tvf.files import refuse_same
from tvf.media.chunks import without_id3
from tvf.media.formats import LOSSY, Format, codec_for, format_of, plain_codec
from tvf.media.framing import Excerpt, check_whole, joined_files
from tvf.media.jobs import PIPE, make_plan
from tvf.media.metadata import Extras, lost_extras, read_extras
from tvf.media.pipes import raw_subtype, read_raw, read_wav, write_pipe
from tvf.media.reading import open_audio, open_bytes
from tvf.media.recording import Recording, Report
from tvf.media.writing import Output, write_recordings
from tvf.models.weights import ModelName
from tvf.runtime.denoise import check_limits, denoise_blocks
from tvf.runtime.stream import IMPLAUSIBLE


@dataclass(frozen=True)
class Raw:
    """The layout of headerless audio on a pipe."""

    format: str
    rate: int
    channels: int


@dataclass(frozen=True)
class Choices:
    """The options of `tvf denoise` that few runs need."""

    link: bool = False
    limit_db: float | None = None
    bit_rate: int | None = None
    salvage: bool = False
    may_resample: bool = False
    quiet: bool = False  # no progress bar for this file
    residual: bool = False  # write what was removed


def _keeps_streams(extras: Extras, kind: Format) -> bool:
    """If both ends are containers of several streams, every sound track is read, against the container's clock.
    Otherwise we take the first.
    """
    several = len(extras.tracks) > 1
    if not kind.streams:
        return not extras.picture and several and kind.container in ("matroska", "ipod")
    return extras.picture or several or extras.container.startswith(("mov", "matroska", "mpeg", "flv"))


def _tracks_in_step(file: Excerpt, count: int, report: Report, stack: ExitStack) -> Iterator[Recording]:
    from tvf.media.decoding import decode, open_media, sound_tracks

    check_whole(file, report)
    if len(joined_files(file)) > 1:
        report.lost("it is several files joined end to end, and only the first has a place in the output")
    for number in range(count):
        track = sound_tracks(stack.enter_context(open_media(file)))[number]
        yield decode(track, file, report, in_step=True)


def _read_file(
    source: Path, kind: Format | None, output: Output, report: Report, stack: ExitStack
) -> list[Recording]:
    """The sound tracks to denoise. All else that the file holds goes into `output`."""
    output.extras = extras = read_extras(source, measure=bool(kind and kind.lossy))
    if kind and extras.tracks and _keeps_streams(extras, kind):
        output.original = without_id3(stack.enter_context(open_bytes(source)))
        sounds = list(_tracks_in_step(output.original, len(extras.tracks), report, stack))
    else:
        sounds = [stack.enter_context(open_audio(source, report))]
    for sound, track in zip(sounds, extras.tracks):
        sound.codec, sound.bit_rate = track
    return sounds


def _read_pipe(raw: Raw | None, report: Report) -> Recording:
    stdin: Any = sys.stdin.buffer
    if raw:
        return read_raw(stdin, raw.rate, raw.channels, raw_subtype(raw.format), report=report)
    return read_wav(stdin, report)


@dataclass
class _Cleaner:
    """Denoises the tracks of one input, counting bad samples and showing progress."""

    label: object
    alpha: float
    model: ModelName
    choices: Choices
    bar: tqdm
    faults: int = 0

    def __call__(self, sound: Recording) -> Recording:
        check_limits(sound.rate, sound.channels)
        return replace(sound, blocks=self._denoised(sound))

    def _watched(self, sound: Recording) -> Iterator[np.ndarray]:
        for block in sound.blocks:
            self.faults += block.size - int(np.count_nonzero(np.abs(block) <= IMPLAUSIBLE))
            self.bar.update(len(block))
            yield block

    def _denoised(self, sound: Recording) -> Iterator[np.ndarray]:
        with naming(self.label):
            blocks, chosen = self._watched(sound), self.choices
            yield from denoise_blocks(
                blocks,
                sound.rate,
                sound.channels,
                self.alpha,
                self.model,
                link=chosen.link,
                limit_db=chosen.limit_db,
                residual=chosen.residual,
            )


def _progress(sounds: list[Recording], length_s: float | None, quiet: bool) -> tqdm:
    total = sum(sound.frames or round((length_s or 0) * sound.rate) for sound in sounds)
    return tqdm(
        total=total or None, unit="sample", unit_scale=True, delay=1, leave=False, disable=quiet or None
    )


def _codec_changes(source: Path, sounds: list[Recording], output: Output) -> Iterator[str]:
    """A new codec is no surprise if the user asked for another format. It is one if the format stayed the same,
    or if the sound of a video was in a codec that we cannot write.
    """
    for sound in sounds:
        old, new = plain_codec(sound), codec_for(format_of(output.path), sound, output.bit_rate)
        same_format = source.suffix.lower() == output.path.suffix.lower()
        foreign = output.original is not None and old not in (*LOSSY, "flac", "alac")
        if old not in (new, "pcm") and (same_format or foreign) and not output.bit_rate:
            yield f"tvf cannot write {old} here, so the sound is now {new}{' (lossless)' * (new not in LOSSY)}"
        if output.bit_rate and new not in LOSSY:
            yield "this format is lossless, so --bitrate does nothing"


def _output_notes(output: Output) -> Iterator[str]:
    yield from output.report.notes
    if output.lost:
        yield f"this output has no place for {', '.join(output.lost)}"
    if output.clipped:
        yield f"{output.clipped} samples went past full scale and were clipped; a floating-point WAV input keeps them"


def _write(source: Path, sounds: list[Recording], output: Output, raw: Raw | None) -> None:
    if output.path == PIPE:
        subtype = raw_subtype(raw.format) if raw else None
        output.clipped = write_pipe(sys.stdout.buffer, sounds[0].blocks, sounds[0], subtype)
        output.lost = lost_extras(output.extras, Extras())
        return
    with naming(output.path):
        write_recordings(sounds, output)
    for change in _codec_changes(source, sounds, output):
        output.report.note(change)


def denoise_file(
    source: Path,
    target: Path,
    alpha: float,
    model: ModelName,
    raw: Raw | None = None,
    choices: Choices | None = None,
) -> list[str]:
    """Denoise one recording in constant memory; either end may be `PIPE`. Returns warnings for the user."""
    if source != PIPE:
        with (
            naming(source),
            open_bytes(source),
        ):  # so that an unreadable input is not blamed on its output's name
            pass
    if PIPE not in (source, target):
        refuse_same(source, target)
    choices, label = choices or Choices(), "standard input" if source == PIPE else source
    report, output = Report(choices.salvage), Output(target, bit_rate=choices.bit_rate, keep_old=True)
    output.may_resample, output.input_report = choices.may_resample, report
    with naming(target):
        kind = None if target == PIPE else format_of(target)
    with ExitStack() as stack:
        with naming(label):
            sounds = (
                [_read_pipe(raw, report)]
                if source == PIPE
                else _read_file(source, kind, output, report, stack)
            )
            bar = stack.enter_context(
                _progress(sounds, output.extras.length_s, choices.quiet or target == PIPE)
            )
            sounds = list(map(cleaner := _Cleaner(label, alpha, model, choices, bar), sounds))
        _write(source, sounds, output, raw)
    if cleaner.faults:
        report.note(f"{cleaner.faults} NaN, infinite or wild samples were set to zero")
    place = "standard output" if target == PIPE else target
    return [f"{label}: {note}" for note in report.notes] + [
        f"{place}: {note}" for note in _output_notes(output)
    ]


def folder_jobs(source: Path, target: Path) -> list[tuple[Path, Path]]:
    """Each file with sound under `source`, with its place under `target`."""
    return [(job.source, job.target) for job in make_plan([source], target).jobs]
