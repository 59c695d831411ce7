"""From the names on a command line to a list of inputs, each with an output of its own.

The whole plan is made before anything is written, so that no output can land on an input or on another
output.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple

from tvf.errors import TvfError, suggestion
from tvf.files import refuse_same
from tvf.media.formats import FLOATS, FORMATS, LOSSY, Report, codec_for, plain_codec
from tvf.media.metadata import read_extras
from tvf.media.reading import SUFFIXES, entries_below, open_audio, open_bytes, real

PIPE = Path("-")


class Job(NamedTuple):
    source: Path
    target: Path
    note: str = ""  # why the output has a name that the user did not choose


@dataclass
class Plan:
    jobs: list[Job] = field(default_factory=list)
    skipped: list[Path] = field(default_factory=list)
    many: bool = True
    repeated: list[Path] = field(default_factory=list)  # links to folders that are in the plan already


# We go by contents. But a file that is named as a recording and will not open is a failure to report, not
# something to pass over.
NAMED_AS_SOUND = {*FORMATS, ".amr", ".awb", ".wma", ".ac3", ".mp2", ".ape", ".au", ".spx"} - {".ts"}
NEVER_SOUND = {
    ".mat",
    ".npy",
    ".npz",
    ".txt",
    ".csv",
    ".json",
    ".pdf",
    ".zip",
}  # libsndfile would play a matrix


def _is_silent_film(path: Path) -> bool:
    from tvf.media.decoding import open_media

    try:
        with open_bytes(path) as file, open_media(file) as container:
            return bool(container.streams.video) and not container.streams.audio
    except Exception:  # the file's own job will report it
        return False


def has_sound(path: Path) -> bool:
    """Whether a file in a folder is one to denoise."""
    suffix = path.suffix.lower()
    if suffix in NEVER_SOUND or (os.path.exists(path) and not path.is_file()):
        return False
    if suffix in NAMED_AS_SOUND:
        return suffix in SUFFIXES or not _is_silent_film(path)
    try:
        with open_audio(path, Report(salvage=True)) as recording:
            return next(recording.blocks, None) is not None
    except TvfError:
        return False
    except Exception:  # a failing disk, or a bug of ours: the file's own job will report it
        return True


def suffix_of(name: str) -> str:
    """The suffix that `--format` asks for.

    An output keeps its input's name. If we cannot write that format, it gets one that loses nothing more.
    """
    suffix = "." + name.lower().lstrip(".")
    if suffix not in FORMATS:
        raise TvfError(f"unknown format '{name}'; {suggestion(suffix[1:], (known[1:] for known in FORMATS))}")
    return suffix


def _film_suffix(source: Path) -> str:
    """The first container that takes both lossless sound and this picture."""
    from tvf.media.muxing import holds_picture

    with open_bytes(source) as file:
        return next(
            (suffix for suffix in (".mkv", ".mov", ".avi") if holds_picture(FORMATS[suffix].container, file)),
            ".mkv",
        )


def _fallback(source: Path) -> str | None:
    """The suffix of a lossless format, if the input's own cannot be written."""
    if source.suffix.lower() in SUFFIXES:
        return None
    try:
        with open_audio(source, Report(salvage=True)) as like:
            extras = read_extras(source, measure=False)
    except Exception:
        return None  # the job will fail, and say why
    if (kind := FORMATS.get(source.suffix.lower())) and (kind.streams or not extras.picture):
        codec = codec_for(kind, like := replace(like, codec=extras.tracks[0].codec if extras.tracks else ""))
        if codec not in LOSSY or codec == plain_codec(like) or plain_codec(like) in (*LOSSY, "pcm"):
            return None
    if extras.picture or len(extras.tracks) > 1:
        return _film_suffix(source)
    return ".wav" if like.channels > 8 or like.subtype in (*FLOATS, "PCM_32") else ".flac"


def _job(source: Path, target: Path, suffix: str | None) -> Job:
    if suffix:
        return Job(source, target if target.suffix.lower() == suffix else target.with_suffix(suffix))
    if fallback := _fallback(source):
        return Job(
            source, target.with_suffix(fallback), "tvf cannot write this format, so the output is lossless"
        )
    return Job(source, target)


def _free_name(job: Job, taken: dict[str, Path]) -> Path:
    """`talk.wav` and `talk.mp3` both want to become `talk.flac`. A file that keeps its own name has the first
    claim, and the others keep their old suffix in the new name.
    """
    longer = [job.source.name] if job.source.suffix != job.target.suffix else []
    stems = chain(longer, (f"{job.target.stem}-{number}" for number in count(2)))
    return next(name for name in map(job.target.with_stem, stems) if str(name).casefold() not in taken)


def _distinct(jobs: list[Job]) -> list[Job]:
    taken: dict[str, Path] = {}  # in one case, since many disks do not tell the cases apart
    settled = {}
    for job in sorted(jobs, key=lambda job: job.source.name != job.target.name):
        rival, settled[job] = taken.get(str(job.target).casefold()), job
        if rival and not (job.source.name == job.target.name and rival.parent == job.source.parent):
            why = "; ".join(filter(None, (job.note, f"{job.target.name} is the output of {rival}")))
            settled[job] = Job(job.source, _free_name(job, taken), why)
        taken[str(settled[job].target).casefold()] = job.source
    return [settled[job] for job in jobs]


def _add_folder(plan: Plan, source: Path, target: Path, outputs: Path, suffix: str | None) -> None:
    refuse_same(source, target)
    for path in sorted(entries_below(source, but=outputs)):
        folder, output = os.path.isdir(path), target / path.relative_to(source)
        if path != source and (path.name.startswith(".") or path.suffix.lower() in NEVER_SOUND):
            plan.skipped.append(path)
        elif not os.access(path, os.R_OK | os.X_OK * folder):
            plan.jobs.append(Job(path, output))  # which will fail, and say why
        elif has_sound(path):
            plan.jobs.append(_job(path, output, suffix))
        else:
            (plan.repeated if folder else plan.skipped).append(path)


def _into_folder(sources: Sequence[Path], target: Path, suffix: str | None) -> Plan:
    plan = Plan(many=len(sources) > 1 or os.path.isdir(sources[0]))
    for source in dict.fromkeys(sources):
        if len(sources) > 1 and real(source) == real(target):
            continue  # `tvf denoise * cleaned/`, run again
        if os.path.isdir(source):
            _add_folder(
                plan, source, target / real(source).name if len(sources) > 1 else target, target, suffix
            )
        else:
            plan.jobs.append(_job(source, target / source.name, suffix))
    if not plan.jobs:
        others = f", only {', '.join(path.name for path in plan.skipped[:10])}" if plan.skipped else ""
        raise TvfError(f"{sources[0]}: holds no audio files{others}{' and more' * (len(plan.skipped) > 10)}")
    plan.jobs, inputs = _distinct(plan.jobs), {real(job.source) for job in plan.jobs}
    for job in plan.jobs:
        if real(job.target) in inputs:
            raise TvfError(
                f"{job.target}: is an input too, and is never overwritten; choose another output folder"
            )
    return plan


def _one_file(source: Path, target: Path, suffix: str | None) -> Job:
    if suffix and target == PIPE:
        raise TvfError("--format is for files; a pipe carries WAV, or raw PCM with --raw")
    if suffix and FORMATS.get(target.suffix.lower()) != FORMATS[suffix]:
        raise TvfError(
            f"{target}: the name and --format disagree; leave one out, or end a folder's name with /"
        )
    unwritable = target.suffix.lower() == source.suffix.lower() not in (*FORMATS, "")
    if not unwritable or PIPE in (source, target):
        return Job(source, target)
    refuse_same(source, target)
    return _job(source, target, None)


def make_plan(sources: Sequence[Path], target: Path, slash: bool = False, suffix: str | None = None) -> Plan:
    """The jobs of one command. `slash` says that the output's name ended in one, and `suffix` is a format."""
    several, piped = len(sources) > 1, PIPE in sources
    a_folder = target != PIPE and (slash or target.is_dir() or bool(suffix and not target.suffix))
    if piped and (several or a_folder):
        raise TvfError("a pipe must be the only input, and its output a file or another pipe")
    if not (several or a_folder or (not piped and sources[0].is_dir())):
        return Plan([_one_file(sources[0], target, suffix)], many=False)
    if several and (
        target == PIPE or target.is_file() or (target.suffix.lower() in NAMED_AS_SOUND and not a_folder)
    ):
        raise TvfError(f"{target}: there are several inputs, so the last name must be a folder")
    if target == PIPE or target.is_file():
        cause = (
            "the input is a folder, so the output must be one too"
            if sources[0].is_dir()
            else "is not a folder"
        )
        raise TvfError(f"{target}: {cause}")
    return _into_folder(sources, target, suffix)
