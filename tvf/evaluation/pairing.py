"""Pairing files by name, when a denoiser has added to the names.

Files of the same name pair up first. Many denoisers turn `a.wav` into `a_enhanced.wav` or `denoised-a.wav`,
so an output that is left over goes to the longest clean name that it contains. We never guess between two.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from tvf.data.folders import file_id
from tvf.errors import TvfError
from tvf.media import audio_files, files_below
from tvf.media.jobs import has_sound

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
