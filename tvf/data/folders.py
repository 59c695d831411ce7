"""Which files of a folder belong together as pairs, and which come from one speaker."""

import os
import re
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path
from posixpath import basename, dirname
from typing import NamedTuple

from tvf.data.pools import Clip
from tvf.errors import PathError, TvfError
from tvf.media.jobs import has_sound
from tvf.media.reading import audio_files, files_below

CLEAN_WORDS = {"clean", "ref", "reference", "target"}


class Pair(NamedTuple):
    """A noisy recording and the clean speech in it."""

    clean: Path
    noisy: Path


class Sides(NamedTuple):
    """The files that claim one name. A pair has one on each side."""

    clean: list[Path]
    processed: list[Path]

    @property
    def fault(self) -> str:
        """Why they are no pair, or nothing."""
        for side, paths in reversed(self._asdict().items()):
            if len(paths) != 1:
                names = f" ({', '.join(ascii(path.name) for path in paths)})" if paths else ""
                return f"unpaired: {len(paths) or 'no'} {side} files of this name{names}"
        return ""


def _recordings(folder: Path, videos: bool = False) -> list[Path]:
    """The audio files below a folder. `videos` adds whatever else has sound and no audio file's name."""
    if not folder.is_dir():
        raise PathError(folder, "no such folder")
    paths = audio_files(folder)
    if videos:
        taken = {path.with_suffix("") for path in paths}
        paths += [
            path for path in files_below(folder) if path.with_suffix("") not in taken and has_sound(path)
        ]
    if not paths:
        raise PathError(folder, "holds no audio files")
    return paths


def _top(paths: Collection[Path]) -> Path:
    """The deepest folder that holds them all. An unpacked archive's outer folder is no speaker."""
    return Path(os.path.commonpath([path.parent for path in paths]))


def _name(path: Path, top: Path) -> str:
    return path.relative_to(top).with_suffix("").as_posix().encode(errors="backslashreplace").decode()


def _by_name(folder: Path, videos: bool) -> dict[str, list[Path]]:
    found = defaultdict(list)
    for path in _recordings(folder, videos):
        found[_name(path, folder)].append(path)
    return dict(found)


def _file_id(name: str) -> str | None:
    return found[1] if (found := re.search(r"fileid_(\d+)[^/]*$", name)) else None


def _words(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]+", basename(name)))


def _extended(words: tuple[str, ...], cores: dict[tuple[str, ...], list[str]]) -> list[str]:
    """The longest clean names that these words contain. A number alone extends nothing."""
    for size in range(len(words), 0, -1):
        if runs := {words[n : n + size] for n in range(len(words) - size + 1)} & cores.keys():
            added = "".join(words).replace("".join(min(runs)), "", 1)
            return [] if added.isdigit() else [name for run in runs for name in cores[run]]
    return []


def partners(clean: Collection[str], processed: Collection[str]) -> dict[str, str]:
    """The clean name of each processed name that has exactly one. All pairing goes by this rule.

    That is the same name, else the same DNS Challenge `fileid`, else a name that it extends, as `a_enhanced`
    does `a` or `a_clean`. Subfolders count only if a file name is repeated.
    """
    flat = all(len({*map(basename, side)}) == len(side) for side in (clean, processed))
    place = basename if flat else str
    same = {place(name): [name] for name in clean}
    numbered = defaultdict(list)
    cores: dict[str, dict[tuple[str, ...], list[str]]] = defaultdict(dict)
    for name in clean:
        numbered[_file_id(name)].append(name)
        core = tuple(word for word in _words(name) if word.lower() not in CLEAN_WORDS) or _words(name)
        cores[dirname(place(name))].setdefault(core, []).append(name)
    numbered[None] = []
    found = {}
    for name in processed:
        matches = same.get(place(name)) or numbered[_file_id(name)]
        if len(matches) != 1:
            matches = _extended(_words(name), cores[dirname(place(name))])
        if len(matches) == 1:
            found[name] = matches[0]
    return found


def paired(clean: Path, processed: Path, videos: bool = True) -> dict[str, Sides]:
    """Every file of two folders under one name or another. Two files are a pair whatever they are called."""
    for place in (clean, processed):
        if not place.exists():
            raise PathError(place, "no such file or folder")
    if clean.is_dir() != processed.is_dir():
        raise TvfError("give two files or two folders, not one of each")
    if not clean.is_dir():
        return {_name(processed, processed.parent): Sides([clean], [processed])}
    references, outputs = (_by_name(folder, videos) for folder in (clean, processed))
    partner = partners(references, outputs)
    found = {name: Sides(references[name], []) for name in references.keys() - partner.values()}
    for name, paths in outputs.items():
        label = name if _file_id(name) else partner.get(name, name)  # several may share a numbered clean file
        found.setdefault(label, Sides(references.get(partner.get(name, ""), []), [])).processed.extend(paths)
    return dict(sorted(found.items()))


def outputs_for(names: list[str], folder: Path) -> dict[str, Path]:
    """The file in a folder of outputs for each of a test's names that has one. We never guess between two."""
    outputs = _by_name(folder, videos=True)
    claims: dict[str, list[Path]] = defaultdict(list)
    for output, name in partners(names, outputs).items():
        claims[name] += outputs[output]
    if not claims:
        hint = "if they are in a subfolder, name that"
        raise PathError(folder, f"no file is named like one of the test's, such as {names[0]}; {hint}")
    for name, paths in claims.items():
        if len(paths) > 1:
            raise PathError(
                folder, f"{' and '.join(ascii(path.name) for path in paths)} could each be {name}"
            )
    return {name: path for name, [path] in claims.items()}


def is_paired(folder: Path) -> bool:
    """Whether a folder holds clean and noisy recordings, side by side."""
    top = _top(_recordings(folder))
    return all(any(top.glob(f"{side}*/")) for side in Pair._fields)


def paired_files(folder: Path) -> list[Pair]:
    """The pairs of a corpus that has `clean*` and `noisy*` inside. Every file must have a partner."""
    top = folder if any(folder.glob("clean*/")) else _top(_recordings(folder))
    cleans, noisies = ([path for path in top.glob(f"{side}*") if path.is_dir()] for side in Pair._fields)
    if len(cleans) != 1 or len(noisies) != 1:
        raise PathError(folder, "expected one folder named clean* and one named noisy*")
    found = paired(cleans[0], noisies[0], videos=False)
    if faults := [f"{name} ({each.fault})" for name, each in found.items() if each.fault]:
        raise PathError(folder, f"{len(faults)} files have no partner, such as {faults[0]}")
    pairs = [Pair(*each.clean, *each.processed) for each in found.values()]
    distinct = len({pair.clean.stem for pair in pairs}) == len(pairs)

    def rank(pair: Pair) -> tuple[str, Path]:  # a corpus's key depends on this order
        number = pair.clean.stem != pair.noisy.stem and _file_id(pair.noisy.stem)
        return number or (pair.clean.stem if distinct else _name(pair.noisy, noisies[0])), pair.noisy

    return sorted(pairs, key=rank)


def pair_names(pairs: list[Pair]) -> list[str]:
    """A distinct name for each pair: its clean file's name or path if that will do, else its noisy file's."""
    if len({pair.clean.stem for pair in pairs}) == len(pairs):
        return [_name(pair.clean, pair.clean.parent) for pair in pairs]
    clean, noisy = zip(*pairs)
    paths = clean if len(set(clean)) == len(pairs) else noisy
    top = _top(paths)
    return [_name(path, top) for path in paths]


def folder_clips(folder: Path) -> list[Clip]:
    """A folder's audio, grouped by subfolder, else by name up to the first underscore, else by file."""
    paths = _recordings(folder)
    top = _top(paths)
    names = [path.relative_to(top) for path in paths]
    groups = [name.parts[0] if len(name.parts) > 1 else name.stem.split("_")[0] for name in names]
    if len(set(groups)) == 1 or (top != folder and len(set(groups)) == len(groups)):
        groups = [path.relative_to(folder).as_posix() for path in paths]
    return [Clip(path, group) for path, group in zip(paths, groups)]


def pair_speakers(pairs: list[Pair]) -> dict[Path, str]:
    """Each clean file's speaker: its prefix, as in Valentini, if the names bear that out, else its subfolder."""
    prefixes = {pair.clean: pair.clean.stem.split("_")[0] for pair in pairs}
    top = _top(prefixes)
    count = len(set(prefixes.values()))
    flat = all(path.parent == top for path in prefixes)
    distinct = len({path.stem for path in prefixes}) == len(prefixes)
    if count > 1 and distinct and (flat or count < len(prefixes)):
        return prefixes
    return {path: path.relative_to(top).parts[0] for path in prefixes}
