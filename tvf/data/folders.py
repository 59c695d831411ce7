"""Which files of a folder belong together as pairs, and which come from one speaker.

A folder has no manifest, so we read its layout. A wrong guess about the speakers puts one voice on both sides
of the split, and validation then flatters the model. The rules therefore say what they could not tell.
"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from tvf.data.pools import Clip
from tvf.errors import TvfError
from tvf.media.jobs import has_sound
from tvf.media.reading import audio_files, files_below


def recordings_in(folder: Path) -> list[Path]:
    """The audio files in and below a folder, of which there must be some.

    An unpacked archive often has one folder at its top that holds everything. That folder is no speaker, so
    we look inside it.
    """
    if not folder.is_dir():
        raise TvfError(f"{folder}: no such folder")
    if not (paths := audio_files(folder)):
        raise TvfError(f"{folder}: holds no audio files")
    return paths


def unwrapped(folder: Path) -> Path:
    """The deepest folder that holds all the recordings."""
    return Path(os.path.commonpath([path.parent for path in recordings_in(folder)]))


def _prefix(path: Path) -> str:
    """A speaker is a subfolder, or else the part of a file's name before the first underscore. If that gives
    only one speaker, each file has to count as its own.
    """
    return path.stem.split("_")[0]


def folder_clips(folder: Path) -> list[Clip]:
    """A folder's audio, grouped by subfolder, else by name up to the first underscore, else by file."""
    paths, top = recordings_in(folder), unwrapped(folder)
    names = [path.relative_to(top) for path in paths]
    groups = [name.parts[0] if len(name.parts) > 1 else _prefix(name) for name in names]
    if len(set(groups)) == 1 or (top != folder and len(set(groups)) == len(groups)):
        groups = [path.relative_to(folder).as_posix() for path in paths]
    return [Clip(path, group) for path, group in zip(paths, groups)]


class Pair(NamedTuple):
    """A noisy recording and the clean speech in it.

    A paired corpus has a folder `clean*` beside a folder `noisy*`. We try three ways to match their files,
    and take the first that gives every file a partner: the file's name, its path inside the folder, and the
    `fileid` that the DNS Challenge puts in both names. In the last, several noisy files may share one clean
    file.
    """

    clean: Path
    noisy: Path


def file_id(name: str) -> str | None:
    """The number in a name such as `clean_fileid_12`."""
    return found[1] if (found := re.search(r"fileid_(\d+)", name)) else None


def is_paired(folder: Path) -> bool:
    """Whether a folder holds clean and noisy recordings, side by side."""
    top = unwrapped(folder)
    return all(any(top.glob(f"{side}*/")) for side in ("clean", "noisy"))


def _sides(folder: Path) -> list[Path]:
    top = folder if any(folder.glob("clean*/")) else unwrapped(folder)
    sides = [[path for path in top.glob(f"{side}*") if path.is_dir()] for side in ("clean", "noisy")]
    if [len(side) for side in sides] != [1, 1]:
        raise TvfError(f"{folder}: expected one folder named clean* and one named noisy*")
    return [side[0] for side in sides]


def paired_files(folder: Path) -> list[Pair]:
    """The pairs of a folder that has `clean*` and `noisy*` inside. Every file must have a partner."""
    sides = [
        {path: path.relative_to(top).with_suffix("") for path in recordings_in(top)} for top in _sides(folder)
    ]
    rules = (lambda name: name.name, lambda name: name.as_posix(), lambda name: file_id(name.name))
    for rule in rules:
        clean, noisy = ({path: rule(name) for path, name in side.items()} for side in sides)
        partners = {label: path for path, label in clean.items()}
        single = len(partners) == len(clean) and (rule is rules[-1] or len(set(noisy.values())) == len(noisy))
        if single and None not in partners and partners.keys() == set(noisy.values()):
            return [
                Pair(partners[noisy[path]], path) for path in sorted(noisy, key=lambda path: str(noisy[path]))
            ]
    first, second = (Counter(name.as_posix() for name in side.values()) for side in sides)
    if unpaired := sorted(first.keys() ^ second.keys()):
        raise TvfError(f"{folder}: {len(unpaired)} files have no partner, such as {unpaired[0]}")
    raise TvfError(f"{folder}: two files of one side are both called {(first + second).most_common(1)[0][0]}")


def pair_speakers(pairs: list[Pair]) -> dict[Path, str]:
    """The speaker of each clean file.

    Valentini's files have the speaker at the start of each name. We trust such a prefix if the names are
    distinct and some of them share it, or if there are no subfolders to go by.
    """
    paths = list(dict.fromkeys(pair.clean for pair in pairs))
    top, prefixes = (
        Path(os.path.commonpath([path.parent for path in paths])),
        {path: _prefix(path) for path in paths},
    )
    count, flat = len(set(prefixes.values())), all(path.parent == top for path in paths)
    if count > 1 and len({path.stem for path in paths}) == len(paths) and (flat or count < len(paths)):
        return prefixes
    return {path: path.relative_to(top).parts[0] for path in paths}


def pair_names(pairs: list[Pair]) -> list[str]:
    """A distinct name for each pair: that of its clean file if that will do, else its noisy file's path."""
    if len({pair.clean.stem for pair in pairs}) == len(pairs):
        return [pair.clean.stem for pair in pairs]
    top = os.path.commonpath([pair.noisy.parent for pair in pairs])
    return [pair.noisy.relative_to(top).with_suffix("").as_posix() for pair in pairs]


# Pairing files by name, when a denoiser has added to the names. Files of the same name pair up first. Many
# denoisers turn `a.wav` into `a_enhanced.wav` or `denoised-a.wav`, so an output that is left over goes to the
# longest clean name that it contains. We never guess between two.

CLEAN_WORDS = {"clean", "ref", "reference", "target"}


def _words(name: str) -> tuple[str, tuple[str, ...]]:
    """A name's folder, and the words of the rest."""
    folder, _, stem = name.rpartition("/")
    return folder, tuple(re.findall(r"[^\W_]+", stem))


def partners(clean: Iterable[str], processed: Iterable[str]) -> dict[str, str]:
    """The clean name for each processed name that extends exactly one. A number alone extends nothing."""
    cores, found = defaultdict(list), dict[str, str]()
    for name in clean:
        folder, words = _words(name)
        cores[folder, tuple(word for word in words if word.lower() not in CLEAN_WORDS) or words].append(name)
    for name in processed:
        folder, words = _words(name)
        for size in range(len(words), 0, -1):
            runs = {words[i : i + size] for i in range(len(words) - size + 1)}
            if matches := [(run, match) for run in runs for match in cores.get((folder, run), ())]:
                added = "".join(words).replace("".join(matches[0][0]), "", 1)
                found |= {name: matches[0][1]} if len(matches) == 1 and not added.isdigit() else {}
                break
    return found


def _recordings(folder: Path) -> list[Path]:
    """The audio files, and whatever else has sound, such as a video, if no audio file shares its name."""
    audio = audio_files(folder)
    taken = {path.with_suffix("") for path in audio}
    return audio + [
        path for path in files_below(folder) if path.with_suffix("") not in taken and has_sound(path)
    ]


def _printable(name: str) -> str:
    return name.encode(errors="backslashreplace").decode()


def by_name(place: Path) -> dict[str, list[Path]]:
    """A file, or the recordings below a folder, by their path without the suffix."""
    if not place.exists():
        raise TvfError(f"{place}: no such file or folder")
    if not place.is_dir():
        return {_printable(place.stem): [place]}
    found = defaultdict(list)
    for path in _recordings(place):
        found[_printable(path.relative_to(place).with_suffix("").as_posix())].append(path)
    if not found:
        raise TvfError(f"{place}: holds no audio files")
    return dict(found)


class Sides(NamedTuple):
    """The files that claim one name. A pair has one on each side."""

    clean: list[Path]
    processed: list[Path]


def _by_file_id(references: dict[str, list[Path]], outputs: dict[str, list[Path]]) -> dict[str, list[Path]]:
    """The clean files under the names of the outputs with the same DNS `fileid`. Several may share one."""
    numbered = {file_id(name): name for name in references}
    if None in numbered or len(numbered) < len(references) or references.keys() & outputs.keys():
        return references
    taken = {name: numbered[file_id(name)] for name in outputs if file_id(name) in numbered}
    left = {name: paths for name, paths in references.items() if name not in taken.values()}
    return left | {name: references[partner] for name, partner in taken.items()}


def paired(clean: Path, processed: Path) -> dict[str, Sides]:
    """Every file of two folders under one name or another. Two files are a pair whatever they are called."""
    references, outputs = by_name(clean), by_name(processed)
    if clean.is_dir() != processed.is_dir():
        raise TvfError("give two files or two folders, not one of each")
    if not clean.is_dir():
        return {name: Sides([clean], paths) for name, paths in outputs.items()}
    references = _by_file_id(references, outputs)
    waiting = references.keys() - outputs.keys()
    for name, partner in partners(references, sorted(outputs.keys() - references.keys())).items():
        if partner in waiting:
            outputs.setdefault(partner, []).extend(outputs.pop(name))
    return {
        name: Sides(references.get(name, []), outputs.get(name, [])) for name in sorted(references | outputs)
    }
