"""What `tvf denoise` does: one file or pipe, or a plan of many on several cores.

A reader, the denoiser and a writer are joined by generators, so only a few blocks are ever in memory.
"""

import math
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent import futures
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from tvf.errors import TvfError, naming
from tvf.files import UNFINISHED, refuse_same
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.media.containers import check_whole, parts_of, without_id3
from tvf.media.formats import LOSSY, Recording, Report, codec_for, format_of, plain_codec
from tvf.media.jobs import PIPE, Job, Plan
from tvf.media.reading import open_audio, open_bytes, read_raw, read_wav
from tvf.media.tags import Extras, lost_extras, read_extras
from tvf.media.writing import Output, write_pipe, write_recordings
from tvf.models.weights import FILE_MODEL, ModelName
from tvf.runtime.buffering import IMPLAUSIBLE, check_limits
from tvf.runtime.denoise import denoise, denoise_blocks

# On Linux a worker is a fork, which starts at once with the kernels loaded. Elsewhere it takes about a second.
# It is worth starting only for enough work, which we judge by the files' sizes and a fixed cost for each.
FORKS = sys.platform == "linux"
BYTES_FOR_EACH_WORKER = 4_000_000 if FORKS else 40_000_000
BYTES_FOR_EACH_FILE = 200_000


@dataclass(frozen=True)
class Choices:
    """The options of `tvf denoise`."""

    alpha: float = 1.0
    model: ModelName = FILE_MODEL
    link: bool = True
    limit_db: float | None = None
    residual: bool = False
    bit_rate: int | None = None
    salvage: bool = False
    may_resample: bool = False
    raw: tuple[int, int, str] | None = None  # the rate, channels and subtype of headerless sound on a pipe
    quiet: bool = False  # no progress bar for each file


def _read_file(source: Path, output: Output, stack: ExitStack) -> list[Recording]:
    """The first sound track, or all of them if the output takes streams. The rest of the file goes to `output`."""
    file = without_id3(stack.enter_context(open_bytes(source)))
    report = output.input_report
    with naming(output.path):
        kind = format_of(Path("pipe.wav") if output.path == PIPE else output.path)
    output.extras = extras = read_extras(source, measure=bool(kind.lossy))
    several = len(extras.tracks) > 1
    if kind.streams:
        in_step = extras.picture or several or extras.container.startswith(("mov", "matroska", "mpeg", "flv"))
    else:
        in_step = several and not extras.picture and kind.container in ("matroska", "ipod")
    if in_step and extras.tracks:
        from tvf.media.decoding import decode, open_media, sound_tracks

        extras.original = file
        check_whole(file, report)
        if len(parts_of(file, report)) > 1:
            report.lost("it is several files joined end to end, and only the first has a place in the output")
        readers = [sound_tracks(stack.enter_context(open_media(file))) for _ in extras.tracks]
        sounds = [decode(tracks[number], file, report, in_step=True) for number, tracks in enumerate(readers)]
    else:
        sounds = [stack.enter_context(open_audio(source, report))]
    for sound, track in zip(sounds, extras.tracks):
        sound.codec, sound.bit_rate = track
    return sounds


def _denoised(sound: Recording, label: str, chosen: Choices, bar: tqdm, report: Report) -> Recording:
    def watched() -> Iterator[np.ndarray]:
        faults = 0
        for block in sound.blocks:
            faults += block.size - int(np.count_nonzero(np.abs(block) <= IMPLAUSIBLE))
            bar.update(len(block))
            yield block
        if faults:
            report.note(f"{faults} NaN, infinite or wild samples were set to zero")

    def blocks() -> Iterator[np.ndarray]:
        run = partial(denoise_blocks, link=chosen.link, limit_db=chosen.limit_db, residual=chosen.residual)
        with naming(label):
            yield from run(watched(), sound.rate, sound.channels, chosen.alpha, chosen.model)

    with naming(label):
        check_limits(sound.rate, sound.channels)
    return replace(sound, blocks=blocks())


def _note_codec(source: Path, sound: Recording, output: Output) -> None:
    """A new codec is a surprise only if the format stayed the same, or if a video's was one that we cannot write."""
    old = plain_codec(sound)
    new = codec_for(format_of(output.path), sound, output.bit_rate)
    same_format = source.suffix.lower() == output.path.suffix.lower()
    foreign = output.extras.original is not None and old not in (*LOSSY, "flac", "alac")
    if old not in (new, "pcm") and (same_format or foreign) and not output.bit_rate:
        name = new if new in LOSSY else f"{new} (lossless)"
        output.report.note(f"tvf cannot write {old} here, so the sound is now {name}")
    if output.bit_rate and new not in LOSSY:
        output.report.note("this format is lossless, so --bitrate does nothing")


def denoise_file(source: Path, target: Path, choices: Choices) -> list[str]:
    """Denoise one recording, replacing `target`. Either may be `PIPE`. Returns warnings for the user."""
    if PIPE not in (source, target):
        refuse_same(source, target)
    label = "standard input" if source == PIPE else str(source)
    place = "standard output" if target == PIPE else target
    report = Report(choices.salvage)
    output = Output(target, choices.bit_rate, choices.may_resample, report)
    with ExitStack() as stack:
        with naming(label):
            stdin: Any = sys.stdin.buffer if source == PIPE else None
            if source != PIPE:
                sounds = _read_file(source, output, stack)
            elif choices.raw:
                pieces = iter(partial(stdin.read1, 65_536), b"")
                sounds = [read_raw(pieces, *choices.raw, report)]
            else:
                sounds = [read_wav(stdin, report)]
        total = sum(sound.frames or round(output.extras.length_s * sound.rate) for sound in sounds)
        hidden = choices.quiet or target == PIPE or None  # None hides it unless this is a terminal
        bar = tqdm(total=total or None, unit="sample", unit_scale=True, delay=1, leave=False, disable=hidden)
        stack.enter_context(bar)
        cleaned = [_denoised(sound, label, choices, bar, report) for sound in sounds]
        if target == PIPE:
            write_pipe(sys.stdout.buffer, cleaned[0], choices.raw[2] if choices.raw else None, output.report)
            output.lost = lost_extras(output.extras, Extras())
        else:
            with naming(target):
                write_recordings(cleaned, output)
            for sound in sounds:
                _note_codec(source, sound, output)
    if output.lost:
        output.report.note(f"this output has no place for {', '.join(output.lost)}")
    warnings = [f"{label}: {note}" for note in report.notes]
    return warnings + [f"{place}: {note}" for note in output.report.notes]


class Outcome(NamedTuple):
    """How one job went. One bad file never stops the others, so an error is a result too."""

    warnings: list[str]
    error: str = ""


def _attempt(choices: Choices, many: bool, job: Job) -> Outcome:
    renamed = [f"{job.source}: written as {job.target} ({job.note})"] if job.note else []
    try:
        return Outcome(renamed + denoise_file(job.source, job.target, choices))
    except TvfError as error:
        return Outcome([], str(error))
    except Exception as error:
        if not many:
            raise
        cause = error.strerror if isinstance(error, OSError) else f"failed unexpectedly ({error!r})"
        return Outcome([], f"{job.source}: {cause}")


def _exit_at_once(number: int, _: object) -> None:
    """An exception would be dropped inside a callback from C, and the decoder would take that for the file's end."""
    for path in list(UNFINISHED):
        with suppress(OSError):
            path.unlink()
    os._exit(128 + number)


def _exit_on_signals(stack: ExitStack) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) is not signal.SIG_IGN:  # as Ctrl-C is in a shell's background job
            stack.callback(signal.signal, number, signal.signal(number, _exit_at_once))


def _start_worker() -> None:
    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

    _exit_on_signals(ExitStack())
    tqdm.set_lock(threading.RLock())  # a worker that died holding the shared lock would hang the others
    threading.Thread(target=follow_parent, daemon=True).start()


def _in_workers(work: Callable[[Job], Outcome], jobs: list[Job], count: int) -> Iterator[Outcome]:
    """Most of the time for a short file goes to Python, so threads would not help."""
    context = multiprocessing.get_context("fork" if FORKS else "spawn")
    others = set(multiprocessing.active_children())
    with futures.ProcessPoolExecutor(count, context, _start_worker) as pool:
        try:
            for done in futures.as_completed([pool.submit(work, job) for job in jobs]):
                yield done.result()
        except futures.BrokenExecutor:
            advice = "run it again with --jobs 1 to do the files that are left"
            raise TvfError(f"a process died, perhaps for lack of memory; {advice}") from None
        except BaseException:  # the pool would finish every job first
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def available_cores() -> int:
    """The cores that this process may use, within a container's quota too."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # there is no such file, or no quota
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text(encoding="ascii").split())
        cores = min(cores, math.ceil(quota / period))
    return min(cores, 61) if sys.platform == "win32" else cores  # the most that Windows can wait for


def workers_for(jobs: list[Job]) -> int:
    """The number of processes to use when the user has not said."""
    work = sum(BYTES_FOR_EACH_FILE + job.source.stat().st_size for job in jobs if os.path.isfile(job.source))
    return max(min(available_cores(), work // BYTES_FOR_EACH_WORKER), 1)


def carry_out(plan: Plan, choices: Choices, workers: int = 0) -> Generator[Outcome, None, None]:
    """The outcome of each job, as it finishes. Ctrl-C and SIGTERM end the process, and leave no partial file."""
    workers = min(workers or workers_for(plan.jobs), len(plan.jobs))
    work = partial(_attempt, replace(choices, quiet=workers > 1), plan.many)
    if workers > 1:  # the kernels are compiled or loaded here once, and not in every worker
        denoise(np.zeros(FRAME), SAMPLE_RATE, model=choices.model, limit_db=choices.limit_db)
        yield from _in_workers(work, plan.jobs, workers)
    else:
        with ExitStack() as stack:
            _exit_on_signals(stack)
            yield from map(work, plan.jobs)
