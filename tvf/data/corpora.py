"""Which recordings are for training and which for validation.

No speaker and no noise recording may be on both sides of the split. The manifest names the held-out files of
the open corpus. Any other corpus is split by a fixed seed, in the paper's proportion.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tvf.data.download import Source, digests, known_names, matches, select, source_files, source_folder
from tvf.data.folders import folder_clips, is_paired, pair_speakers, paired_files
from tvf.data.pools import Clip, Pool
from tvf.errors import TvfError
from tvf.files import key_of
from tvf.media.reading import audio_files, files_below
from tvf.project import ASSETS

Split = tuple[list[Clip], list[Clip]]
TEST_SPEAKERS = ("p232", "p257")
VALIDATION_SHARE = 12 / 56  # the paper's split of Valentini's speakers


def hold_out(clips: list[Clip], what: str, training: int = 0, validation: int = 0) -> Split:
    """Split into training and validation clips with no group on both sides.

    If counts of groups are given and there are enough, exactly those are used, and any others are left over.
    """
    groups = list(np.random.default_rng(0).permutation(sorted({clip.group for clip in clips})))
    if len(groups) < 2:
        raise TvfError(f"{what}: found {len(groups)}, but need at least two, so that one can be held out")
    if not 0 < training + validation <= len(groups):
        training, validation = len(groups), max(1, round(VALIDATION_SHARE * len(groups)))
    held = set(groups[:validation])
    used = set(groups[validation : validation + training])
    return [clip for clip in clips if clip.group in used], [clip for clip in clips if clip.group in held]


def _split_folder(clips: list[Clip], role: str, folder: Path, **counts: int) -> Split:
    """Split a user's folder. If a recording and its copy would land on different sides, the copy joins it."""
    groups = {clip.group for clip in clips}
    what = f"speakers in {folder}" if role == "speech" else f"{role} groups in {folder}"
    if role == "speech" and not counts and 1 < len(groups) == len(clips):
        warnings.warn(
            f"{folder}: each file counts as a speaker of its own, so a voice may be on both sides of the split; "
            "give each speaker a subfolder",
            stacklevel=2,
        )
    known = digests(clip.path for clip in clips)
    originals: dict[str, Clip] = {}
    for clip in sorted(clips, key=lambda clip: len(clip.path.parts)):
        originals.setdefault(known[clip.path], clip)
    if copies := [clip.path for clip in clips if originals[known[clip.path]].group != clip.group]:
        found = f"{len(copies)} files are copies of others, such as {copies[0]}"
        warnings.warn(f"{folder}: {found}; they stay on one side of the split", stacklevel=2)
    training, validation = hold_out(clips, what, **counts)
    if {known[clip.path] for clip in training}.isdisjoint(known[clip.path] for clip in validation):
        return training, validation
    return hold_out(
        [replace(clip, group=originals[known[clip.path]].group) for clip in clips], what, **counts
    )


def _paired_split(folder: Path, role: str, **counts: int) -> Split:
    """Speech is the clean side; noise is noisy minus clean. Both are split by speaker."""
    pairs = paired_files(folder)
    speech = _split_folder(
        [Clip(*entry) for entry in pair_speakers(pairs).items()], "speech", folder, **counts
    )
    if role == "speech":
        return speech
    speakers = [{clip.path: clip.group for clip in side} for side in speech]
    training, validation = (
        [Clip(pair.noisy, side[pair.clean], minus=pair.clean) for pair in pairs if pair.clean in side]
        for side in speakers
    )
    return training, validation


def _source_split(source: Source, role: str) -> Split:
    folder = source_folder(source)
    if source.role == "pairs":
        return _paired_split(folder, role, **source.speakers)
    split: Split = ([], [])
    for name in source_files(source, folder):
        group = source.name if source.one_speaker else f"{source.name}/{name.split('/')[0]}"
        split[matches(name, source.validation)].append(Clip(folder / name, group))
    return split


def unused_speakers(entries: Sequence[str]) -> list[str]:
    """The speakers that are on neither side, because a source has more of them than its split takes."""
    left: set[str] = set()
    for source in select([entry for entry in entries if entry in known_names()]):
        if source.speakers:
            used = {clip.group for side in _source_split(source, "speech") for clip in side}
            left |= set(pair_speakers(paired_files(source_folder(source))).values()) - used
    return sorted(left)


def split_of(entry: str, role: str) -> Split:
    """Training and validation clips of one entry: "sample", a name in the manifest, or a folder."""
    if entry not in known_names():
        folder = ASSETS / "sample" / role if entry == "sample" else Path(entry).expanduser()
        if is_paired(folder):
            return _paired_split(folder, role)
        return _split_folder(folder_clips(folder), role, folder)
    splits = [_source_split(source, role) for source in select([entry]) if source.role in (role, "pairs")]
    if not splits:
        raise TvfError(f"'{entry}' has no {role} that may be trained on")
    return [clip for split in splits for clip in split[0]], [clip for split in splits for clip in split[1]]


@dataclass(frozen=True)
class Pools:
    """The speech and the noise on one side of the split. A recipe loads any singing or music itself."""

    speech: Pool
    noise: Pool
    held_out: bool = False


@dataclass(frozen=True)
class Corpus:
    """Everything that a training run reads."""

    name: str
    train: Pools
    validation: Pools

    @property
    def key(self) -> str:
        """Changes with any recording on either side."""
        return key_of([(side.speech.key, side.noise.key) for side in (self.train, self.validation)])


def _without_held_out(training: list[Clip], validation: list[Clip]) -> list[Clip]:
    """The training clips, less any that an overlapping entry holds out."""
    known = digests(clip.path for clip in (*training, *validation))
    held = {known[clip.path] for clip in validation}
    if copies := [clip.path for clip in training if known[clip.path] in held]:
        found = f"validation has copies of them, such as {copies[0]}"
        warnings.warn(f"{len(copies)} files are left out of training, because {found}", stacklevel=2)
    return [clip for clip in training if known[clip.path] not in held]


@dataclass(frozen=True)
class NoiseMix:
    """How several entries of noise are combined."""

    shares: tuple[float, ...] = ()  # one for each entry; with none, longer entries are drawn more often
    skip_demand: bool = False  # DNS noise draws on DEMAND, as Valentini's test noise does


DEMAND = re.compile(
    "(?<![A-Za-z])((?i:demand)|DKITCHEN|DLIVING|DWASHING|NFIELD|NPARK|NRIVER|OHALLWAY|OMEETING|OOFFICE|PCAFETER"
    "|PRESTO|PSTATION|SCAFE|SPSQUARE|STRAFFIC|TBUS|TCAR|TMETRO)(?![A-Za-z])"
)


def _without_demand(entry: str, split: Split) -> Split:
    if entry == "sample" or entry in known_names():
        return split
    top = Path(entry).expanduser()
    training, validation = (
        [c for c in side if not DEMAND.search(c.path.relative_to(top).as_posix())] for side in split
    )
    count = sum(map(len, split)) - len(training) - len(validation)
    warnings.warn(
        f"{entry}: DNS noise overlaps DEMAND, the source of Valentini's test noise. {count} files whose names "
        "show that are left out, but others may remain",
        stacklevel=2,
    )
    return training, validation


def load_pool(entries: Sequence[str], role: str, held_out: bool, mix: NoiseMix | None = None) -> Pool:
    """The speech, noise or singing on the training side of some entries, or on their validation side."""
    mix = mix or NoiseMix()
    splits = [split_of(entry, role) for entry in entries]
    if mix.skip_demand:
        splits = list(map(_without_demand, entries, splits))
    clips = [replace(clip, part=part) for part, split in enumerate(splits) for clip in split[held_out]]
    if not held_out and len(entries) > 1 and not known_names().issuperset(entries):
        clips = _without_held_out(clips, [clip for _, validation in splits for clip in validation])
    if not clips:
        raise TvfError(f"{', '.join(entries)}: no {role} for {'validation' if held_out else 'training'}")
    for clip in clips:
        if clip.group in TEST_SPEAKERS or clip.path.stem.split("_")[0] in TEST_SPEAKERS:
            raise TvfError(f"{clip.path}: belongs to a Valentini test speaker, and is never trained on")
    return Pool(clips, gate=role == "noise", shares=mix.shares)


def load_pools(
    speech: Sequence[str], noise: Sequence[str], held_out: bool, mix: NoiseMix | None = None
) -> Pools:
    """The training side of some entries, or their validation side."""
    return Pools(load_pool(speech, "speech", held_out), load_pool(noise, "noise", held_out, mix), held_out)


def load_corpus(speech: Sequence[str], noise: Sequence[str], mix: NoiseMix | None = None) -> Corpus:
    """Gather speech and noise from "sample", names in the manifest, or folders."""
    name = "; ".join(
        f"{role}: {', '.join(Path(e).name for e in entries)}"
        for role, entries in (("speech", speech), ("noise", noise))
    )
    return Corpus(name, *(load_pools(speech, noise, held_out, mix) for held_out in (False, True)))


def _unread(entry: str) -> list[Path]:
    """The files of a user's folder that are not audio."""
    folder = Path(entry).expanduser()
    if entry == "sample" or entry in known_names():
        return []
    return sorted(set(files_below(folder)) - set(audio_files(folder)))


def corpus_summary(corpus: Corpus, entries: Sequence[str] = ()) -> str:
    """The speakers, hours and files on each side, and whatever was skipped in these entries, with the reason."""
    lines = []
    silent: list[Path] = []
    for name, side in (("Training", corpus.train), ("Validation", corpus.validation)):
        speech, noise = (
            f"{len(p.index):,} files, {p.seconds / 3600:.3f} h" for p in (side.speech, side.noise)
        )
        lines.append(f"{name} speech: {len(side.speech.groups)} speakers, {speech}")
        lines.append(f"{name} noise: {len(side.noise.groups)} groups, {noise}")
        silent += side.speech.skipped + side.noise.skipped
    unread = [path for entry in dict.fromkeys(entries) for path in _unread(entry)]
    for reason, paths in {
        "are silent or shorter than 0.2 s": silent,
        "are not named as audio": unread,
    }.items():
        if paths:
            lines.append(f"Skipped files that {reason}: {len(paths):,}, such as {paths[0]}")
    if left := unused_speakers(entries):
        lines.append(f"Left out the speakers {', '.join(left)}")
    return "\n".join(lines)
