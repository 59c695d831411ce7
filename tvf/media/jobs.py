"""From the names on a command line to a list of inputs, each with an output of its own.

The whole plan is made before anything is written, so that no output can land on an input or on another output.
"""

import os
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple

from tvf.errors import PathError, TvfError, suggestion
from tvf.files import refuse_same
from tvf.media.formats import FLOATS, FORMATS, LOSSY, Report, codec_for, plain_codec
from tvf.media.reading import SUFFIXES, SilentFilmError, entries_below, open_audio, open_bytes, real
from tvf.media.tags import read_extras

PIPE = Path("-")
# We go by contents. But a file that is named as a recording and will not open is a failure to report.
NAMED_AS_SOUND = {*FORMATS, ".amr", ".awb", ".wma", ".ac3", ".mp2", ".ape", ".au", ".spx"} - {".ts"}
NEVER_SOUND = {".mat", ".npy", ".npz", ".txt", ".csv", ".json", ".pdf", ".zip"}  # libsndfile plays matrices
LOSSLESS_INSTEAD = "tvf cannot write this format, so the output is lossless"


class Job(NamedTuple):
    source: Path
    target: Path
    note: str = ""  # why the output has a name that the user did not choose


@dataclass
class Plan:
    jobs: list[Job] = field(default_factory=list)
    many: bool = True
    skipped: list[Path] = field(default_factory=list)
    repeated: list[Path] = field(default_factory=list)  # links to folders that are in the plan already


def has_sound(path: Path) -> bool:
    """Whether a file in a folder is one to denoise."""
    suffix = path.suffix.lower()
    if suffix in NEVER_SOUND or (os.path.exists(path) and not path.is_file()):
        return False
    if suffix in SUFFIXES:
        return True
    try:
        with open_audio(path, Report(salvage=True)) as recording:
            return suffix in NAMED_AS_SOUND or next(recording.blocks, None) is not None
    except TvfError as error:
        return suffix in NAMED_AS_SOUND and not isinstance(error, SilentFilmError)
    except Exception:  # a failing disk, or a bug of ours: the file's own job will report it
        return True


def _lossless_suffix(source: Path) -> str | None:
    """The suffix of a format that loses nothing more, if we cannot write the input's own."""
    with open_audio(source, Report(salvage=True)) as like:
        extras = read_extras(source)
    if (kind := FORMATS.get(source.suffix.lower())) and (kind.streams or not extras.picture):
        like.codec = extras.tracks[0][0] if extras.tracks else like.codec
        if codec_for(kind, like) not in LOSSY or plain_codec(like) in (*LOSSY, "pcm"):
            return None
    if not extras.picture and len(extras.tracks) < 2:
        return ".wav" if like.channels > 8 or like.subtype in (*FLOATS, "PCM_32") else ".flac"
    from tvf.media import decoding, encoding

    with open_bytes(source) as file, decoding.open_media(file) as film:
        pictures = [stream for stream in film.streams.video if not decoding.is_cover(stream)]
        for suffix in (".mkv", ".mov", ".avi"):
            if all(encoding.fits(stream, FORMATS[suffix].container) for stream in pictures):
                return suffix
    return ".mkv"


def _job(source: Path, target: Path, suffix: str | None) -> Job:
    if suffix:
        return Job(source, target if target.suffix.lower() == suffix else target.with_suffix(suffix))
    with suppress(Exception):  # the job will fail, and say why
        if source.suffix.lower() not in SUFFIXES and (suffix := _lossless_suffix(source)):
            return Job(source, target.with_suffix(suffix), LOSSLESS_INSTEAD)
    return Job(source, target)


def _distinct(jobs: list[Job]) -> list[Job]:
    """`talk.wav` and `talk.flac` may both want to become `talk.flac`. The one that keeps its name comes first."""
    taken: dict[str, Path] = {}  # in one case, since many disks do not tell the cases apart
    settled = {job: job for job in jobs}
    for job in sorted(jobs, key=lambda job: job.source.name != job.target.name):
        source, target, note = job
        rival = taken.get(str(target).casefold())
        if rival and not (source.name == target.name and rival.parent == source.parent):
            longer = [source.name] if source.suffix != target.suffix else []
            names = map(target.with_stem, chain(longer, (f"{target.stem}-{number}" for number in count(2))))
            free = next(name for name in names if str(name).casefold() not in taken)
            settled[job] = Job(source, free, f"{note}; {target.name} is the output of {rival}".lstrip("; "))
        taken[str(settled[job].target).casefold()] = source
    return [settled[job] for job in jobs]


def _into_folder(sources: Sequence[Path], target: Path, suffix: str | None) -> Plan:
    several = len(sources) > 1
    plan = Plan(many=several or os.path.isdir(sources[0]))
    for source in dict.fromkeys(sources):
        if not os.path.isdir(source):
            plan.jobs.append(_job(source, target / source.name, suffix))
            continue
        if several and real(source) == real(target):  # `tvf denoise * cleaned/`, run again
            continue
        place = target / real(source).name if several else target
        refuse_same(source, place)
        for path in sorted(entries_below(source, but=target)):
            folder = os.path.isdir(path)
            if path != source and (path.name.startswith(".") or path.suffix.lower() in NEVER_SOUND):
                plan.skipped.append(path)
            elif not os.access(path, os.R_OK | os.X_OK if folder else os.R_OK) or has_sound(path):
                plan.jobs.append(_job(path, place / path.relative_to(source), suffix))
            else:
                (plan.repeated if folder else plan.skipped).append(path)
    if not plan.jobs:
        names = textwrap.shorten(", ".join(path.name for path in plan.skipped), 300, placeholder=" and more")
        raise PathError(sources[0], "holds no audio files" + (f", only {names}" if names else ""))
    plan.jobs = _distinct(plan.jobs)
    inputs = {real(job.source) for job in plan.jobs}
    if clash := next((job.target for job in plan.jobs if real(job.target) in inputs), None):
        raise PathError(clash, "is an input too, and is never overwritten; choose another output folder")
    return plan


def _one_file(source: Path, target: Path, suffix: str | None) -> Job:
    if suffix and target == PIPE:
        raise TvfError("--format is for files; a pipe carries WAV, or raw PCM with --raw")
    if suffix and FORMATS.get(target.suffix.lower()) != FORMATS[suffix]:
        raise PathError(target, "the name and --format disagree; drop one, or end a folder's name with /")
    if target == PIPE:
        return Job(source, target)
    unwritable = source != PIPE and target.suffix.lower() == source.suffix.lower() not in (*FORMATS, "")
    job = _job(source, target, None) if unwritable else Job(source, target)
    for name in (target, job.target):
        refuse_same(Path("/dev/stdin") if source == PIPE else source, name)
    return job


def make_plan(sources: Sequence[Path], target: Path, slash: bool = False, form: str | None = None) -> Plan:
    """The jobs of one command. `slash` says that the output's name ended in one, and `form` is `--format`."""
    suffix = None if form is None else "." + form.lower().lstrip(".")
    if suffix and suffix not in FORMATS:
        raise TvfError(f"unknown format '{form}'; {suggestion(suffix[1:], (each[1:] for each in FORMATS))}")
    several = len(sources) > 1
    to_folder = target != PIPE and (slash or target.is_dir() or bool(suffix and not target.suffix))
    if PIPE in sources and (several or to_folder):
        raise TvfError("a pipe must be the only input, and its output a file or another pipe")
    if not (several or to_folder or (PIPE not in sources and sources[0].is_dir())):
        return Plan([_one_file(sources[0], target, suffix)], many=False)
    to_file = target == PIPE or target.is_file()
    if several and (to_file or (target.suffix.lower() in NAMED_AS_SOUND and not to_folder)):
        raise PathError(target, "there are several inputs, so the last name must be a folder")
    if to_file:
        why = "; the input is a folder, so the output must be one too" if sources[0].is_dir() else ""
        raise PathError(target, f"is not a folder{why}")
    return _into_folder(sources, target, suffix)
