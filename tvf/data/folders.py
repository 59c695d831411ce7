"""Which files of a folder belong together as pairs, and which come from one speaker.

A folder has no manifest, so we read its layout. A wrong guess about the speakers puts one voice on both sides
of the split, and validation then flatters the model. The rules therefore say what they could not tell.
"""

import os
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from tvf.data.pools import Clip
from tvf.errors import TvfError
from tvf.media.reading import audio_files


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
