"""Denoising one file or pipe.

This is `tvf denoise`: a reader, the denoiser and a writer, joined by generators, so that only a few blocks
are ever in memory.
"""

import math
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
from tqdm import tqdm

from tvf.errors import TvfError, naming
from tvf.files import refuse_same, signals_held, stop_on_signals
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.media.chunks import without_id3
from tvf.media.formats import LOSSY, Format, Recording, Report, codec_for, format_of, plain_codec
from tvf.media.framing import Excerpt, check_whole, joined_files
from tvf.media.jobs import PIPE, Job, Plan, make_plan
from tvf.media.metadata import Extras, lost_extras, read_extras
from tvf.media.pipes import raw_subtype, read_raw, read_wav, write_pipe
from tvf.media.reading import open_audio, open_bytes
from tvf.media.writing import Output, write_recordings
from tvf.models.weights import ModelName
from tvf.runtime.denoise import check_limits, denoise, denoise_blocks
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


# Running jobs in worker processes, so that a folder is done on every core. Most of the time for a short file
# goes to Python, so threads would not help. The standard library's process pool cannot stop a job that is
# running, and gives up on all jobs when one process dies. Here each worker has one job at a time, so we know
# which job a dead worker had, and memory does not depend on the number of jobs.

Task = TypeVar("Task")
Result = TypeVar("Result")


def available_cores() -> int:
    """The cores that this process may use, within a container's quota too."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # there is no such file, or no quota
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text(encoding="ascii").split())
        cores = min(cores, math.ceil(quota / period))
    return min(cores, 61) if sys.platform == "win32" else cores  # the most that Windows can wait for


# On Linux a worker is a fork, which starts at once with the kernels loaded. Other systems start a new
# interpreter, which takes about a second. A worker leaves Ctrl-C to its parent, and stops if the parent is
# killed.
FORKS = sys.platform == "linux"


def _stop_once(number: int, _: object) -> None:
    """A signal to the whole process group is followed by the parent's, which must not cut the clean-up short."""
    signal.signal(number, lambda *_: None)
    sys.exit(128 + number)


def _follow_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)


def _serve(work: Callable[[Any], Any], pipe: Any) -> None:
    stop_on_signals()
    signal.signal(signal.SIGTERM, _stop_once)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tqdm.set_lock(threading.RLock())  # a worker that died holding the shared lock would hang the others
    threading.Thread(target=_follow_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        while True:
            pipe.send(work(pipe.recv()))


class _Worker(Generic[Task]):
    """A process, and the task that it was last given."""

    task: Task

    def __init__(self, work: Callable[[Task], Any]) -> None:
        context: Any = multiprocessing.get_context("fork" if FORKS else "spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(work, theirs), daemon=True)
        self.process.start()
        theirs.close()

    def give(self, task: Task) -> None:
        self.task = task
        with suppress(ConnectionError):  # its death is noticed when we wait for the result
            self.pipe.send(task)


def _stop(workers: list[_Worker[Any]]) -> None:
    with signals_held():
        for worker in workers:
            worker.process.terminate()
        for worker in workers:
            worker.process.join(5)
            worker.process.kill()


def in_workers(
    work: Callable[[Task], Result], tasks: Iterable[Task], count: int, crashed: Callable[[Task], Result]
) -> Iterator[Result]:
    """The result of each task, as it finishes in one of `count` processes. Closing the iterator stops them.

    If a process dies, `crashed` gives the result of its task, and another process takes its place.
    """
    waiting, workers, idle = deque(tasks), list[_Worker[Task]](), list[_Worker[Task]]()
    busy: dict[Any, _Worker[Task]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                if not idle:
                    with signals_held():
                        workers.append(_Worker(work))
                    idle.append(workers[-1])
                worker = idle.pop()
                busy[worker.pipe] = worker
                worker.give(waiting.popleft())
            worker = busy.pop(wait(list(busy))[0])
            try:
                result = worker.pipe.recv()
                idle.append(worker)
            except (EOFError, ConnectionError):
                result = crashed(worker.task)
            yield result
    finally:
        _stop(workers)


# Carrying out a plan of files, on several cores if there is enough work. One bad file never stops the others,
# so each job ends in an `Outcome` and not in an exception.


@dataclass(frozen=True)
class Outcome:
    """How one job went."""

    warnings: list[str] = field(default_factory=list)
    error: str = ""


def _attempt(work: Callable[..., list[str]], many: bool, job: Job) -> Outcome:
    try:
        notes = work(job.source, job.target)
    except TvfError as error:
        return Outcome(error=str(error))
    except Exception as error:
        if not many:
            raise
        cause = error.strerror if isinstance(error, OSError) else f"failed unexpectedly ({error!r})"
        return Outcome(error=f"{job.source}: {cause}")
    return Outcome([f"{job.source}: written as {job.target} ({job.note})"] * bool(job.note) + notes)


def _crashed(job: Job) -> Outcome:
    return Outcome(error=f"{job.source}: the process that was denoising it died")


# A worker is worth starting only if its share of the work takes longer than its start. We judge the work by
# the sizes of the files, and count a fixed cost for each.
BYTES_FOR_EACH_FILE = 200_000
BYTES_FOR_EACH_WORKER = 4_000_000 if FORKS else 40_000_000


def workers_for(jobs: list[Job]) -> int:
    """The number of processes to use when the user has not said."""
    work = BYTES_FOR_EACH_FILE * len(jobs)
    for job in jobs:
        with suppress(OSError):
            work += os.path.getsize(job.source)
    return max(min(available_cores(), work // BYTES_FOR_EACH_WORKER), 1)


def carry_out(
    plan: Plan, alpha: float, model: ModelName, raw: Raw | None, choices: Choices, workers: int = 0
) -> Generator[Outcome, None, None]:
    """The outcome of each job, as it finishes. With no number of `workers`, the amount of work decides."""
    workers = min(workers or workers_for(plan.jobs), len(plan.jobs))
    choices = replace(choices, quiet=workers > 1)
    work = partial(
        _attempt, partial(denoise_file, alpha=alpha, model=model, raw=raw, choices=choices), plan.many
    )
    if workers == 1:
        yield from map(work, plan.jobs)
        return
    # The kernels are compiled or loaded here once, and not in every worker.
    denoise(
        np.zeros(FRAME), SAMPLE_RATE, alpha=alpha, model=model, link=choices.link, limit_db=choices.limit_db
    )
    yield from in_workers(work, plan.jobs, workers, _crashed)
