"""Fetching, verifying and adopting the sources of `data/manifest.toml`.

A source counts as present only once it has a *receipt*, which is written after every file has been checked.
So an interrupted download leaves nothing that looks complete.
"""

import hashlib
import json
import shutil
import tarfile
import time
import tomllib
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

import msgspec
import pooch
from tqdm import tqdm

from tvf.errors import TvfError, suggestion
from tvf.files import file_digest, write_text
from tvf.project import PROJECT, data_folder

FORMAT = 1  # of a receipt
RETRIES = 3
SETTLED_S = 2  # a disk's clock ticks coarsely, so a newer file could change again without its times moving


def digests(paths: Iterable[Path]) -> dict[Path, str]:
    """The SHA-256 of each file. One whose size and times have not changed is not read again."""
    store = data_folder() / "decoded" / "digests.json"
    known: dict[str, tuple[list[int], str]] = {}
    with suppress(OSError, ValueError):  # it is only a cache
        known = msgspec.json.decode(store.read_bytes(), type=dict[str, tuple[list[int], str]])
    found = {}
    fresh = {}
    for path in tqdm(dict.fromkeys(paths), "hashing", unit="file", delay=2, leave=False, disable=None):
        status = path.stat()
        stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
        known_stamp, found[path] = known.get(str(path.absolute()), ([], ""))
        if known_stamp != stamp:
            found[path] = file_digest(path)
            if time.time() - max(status.st_mtime, status.st_ctime) > SETTLED_S:
                fresh[str(path.absolute())] = (stamp, found[path])
    if fresh:
        with suppress(OSError, TvfError):
            write_text(store, json.dumps(known | fresh))
    return found


@dataclass(frozen=True)
class Source:
    """One entry of the manifest. `data/manifest.toml` explains the fields."""

    name: str
    role: str
    licence: str
    credit: str
    keep: list[str]
    origins: list[list[dict[str, str]]]
    groups: list[str] = field(default_factory=list)
    skip: list[str] = field(default_factory=list)
    validation: list[str] = field(default_factory=list)
    one_speaker: bool = False
    speakers: dict[str, int] = field(default_factory=dict)
    files: int | None = None
    digest: str | None = None

    def wants(self, name: str) -> bool:
        """Whether a relative path belongs to this source."""
        hidden = any(part.startswith(".") for part in PurePosixPath(name).parts)
        return not hidden and matches(name, self.keep) and not matches(name, self.skip)


def matches(name: str, patterns: list[str]) -> bool:
    """Whether a relative path fits any of the shell patterns."""
    return any(fnmatchcase(name, pattern) for pattern in patterns)


@cache
def manifest() -> dict[str, Source]:
    """Every source that the project knows, by name."""
    entries = tomllib.loads((PROJECT / "data" / "manifest.toml").read_text(encoding="utf-8"))["sources"]
    return {name: Source(name, **entry) for name, entry in entries.items()}


def known_names() -> set[str]:
    """The names of all sources and groups."""
    return {label for source in manifest().values() for label in (source.name, *source.groups)}


def select(names: list[str]) -> list[Source]:
    """The sources that go by these names or belong to groups of these names."""
    known = known_names()
    for name in names:
        if name not in known:
            raise TvfError(f"unknown corpus '{name}'; {suggestion(name, known)}")
    return [source for source in manifest().values() if {source.name, *source.groups} & set(names)]


def source_files(source: Source, folder: Path) -> list[str]:
    """Relative paths of the source's files in a folder, sorted."""
    names = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    return sorted(filter(source.wants, names))


def folder_digest(source: Source, folder: Path, expected: str | None, quick: bool = False) -> str:
    """One digest over the names and bytes of the files. Raises if they are not the expected ones.

    With `quick`, a file whose size and times have not changed is not read again.
    """
    names = source_files(source, folder)
    if not names or source.files not in (None, len(names)):
        raise TvfError(
            f"{source.name}: found {len(names)} files like {' or '.join(source.keep)} in {folder}, "
            f"expected {source.files or 'some'}"
        )
    known = digests(folder / name for name in names) if quick else {}
    listing = "".join(f"{known.get(folder / name) or file_digest(folder / name)} {name}\n" for name in names)
    digest = hashlib.sha256(listing.encode()).hexdigest()
    if expected not in (None, digest):
        raise TvfError(f"{source.name}: the files in {folder} do not match their checksum")
    return digest


def _receipt(source: Source) -> dict[str, str]:
    path = data_folder() / f"{source.name}.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.is_file() else {}


def _write_receipt(source: Source, folder: str, digest: str) -> None:
    receipt = {"format": FORMAT, "folder": folder, "digest": digest}
    write_text(data_folder() / f"{source.name}.json", json.dumps(receipt))


def location(source: Source) -> Path | None:
    """The source's folder, if it has been verified and is still there."""
    receipt = _receipt(source)
    folder = data_folder() / receipt["folder"] if receipt else None
    return folder if folder and folder.is_dir() else None


def source_folder(source: Source) -> Path:
    """The same, for a source that must be here."""
    folder = location(source)
    if folder is None:
        raise TvfError(f"{source.name}: not here yet; run: tvf data download {source.name}")
    return folder


def verify(source: Source, quick: bool = False) -> Path:
    """Check every byte of a source again, or with `quick` only the files that have changed. Returns its folder."""
    folder = source_folder(source)
    folder_digest(source, folder, _receipt(source)["digest"], quick)
    return folder


def adopt(source: Source, folder: Path) -> None:
    """Use a copy that is already on disk, where it lies, after checking it."""
    if not folder.is_dir():
        raise TvfError(f"{folder}: no such folder")
    _write_receipt(source, str(folder.resolve()), folder_digest(source, folder, source.digest))


def _retrieve(entry: dict[str, str], mirror: str | None, scratch: Path) -> Path:
    """One archive or file, from its address or from a mirror that holds it under the same last name."""
    name = entry.get("name") or entry["url"].rsplit("/", 1)[1]
    checksum = entry.get("checksum")
    if mirror and "://" not in mirror:
        path = Path(mirror) / name
        if not path.is_file():
            raise TvfError(f"{path} is missing")
        pooch.hashes.hash_matches(str(path), checksum, strict=True)
        return path
    url = f"{mirror.rstrip('/')}/{name}" if mirror else entry["url"]
    fetcher = pooch.Pooch(scratch, "", {name: checksum}, {name: url}, retry_if_failed=RETRIES)
    return Path(fetcher.fetch(name, progressbar=True))


def _unpack(source: Source, archive: Path, strip: str, target: Path) -> None:
    """Put the wanted files of an archive in `target`, without the prefix `strip`. Any other file is copied."""
    if not archive.name.endswith((".zip", ".tar.gz")):
        shutil.copyfile(archive, target / archive.name)
        return
    unpacker = pooch.Unzip if archive.suffix == ".zip" else pooch.Untar
    with TemporaryDirectory(dir=target.parent.absolute()) as unpacked:
        unpacker([strip] if strip else None, unpacked)(str(archive), "download", None)
        for name in source_files(source, Path(unpacked, strip)):
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            Path(unpacked, strip, name).replace(target / name)


def download(source: Source, mirror: str | None = None) -> Path:
    """Fetch a source unless a good copy is here. Each of its origins is tried in turn."""
    with suppress(TvfError):
        return verify(source, quick=True)
    root = data_folder()
    failures = []
    scratch = root / f"{source.name}.partial"
    for origin in source.origins:
        shutil.rmtree(scratch / "files", ignore_errors=True)
        (scratch / "files").mkdir(parents=True)
        vouched = all("checksum" in entry for entry in origin)
        try:
            for entry in origin:
                _unpack(source, _retrieve(entry, mirror, scratch), entry.get("strip", ""), scratch / "files")
            digest = folder_digest(source, scratch / "files", None if vouched else source.digest)
        except (OSError, ValueError, zipfile.BadZipFile, tarfile.TarError, zlib.error) as error:
            failures.append(" ".join(str(error).split()))
            if not vouched:  # without a checksum, a kept archive could never be told from a good one
                shutil.rmtree(scratch)
            continue
        (root / f"{source.name}.json").unlink(missing_ok=True)
        shutil.rmtree(root / source.name, ignore_errors=True)
        (scratch / "files").rename(root / source.name)
        _write_receipt(source, source.name, digest)
        shutil.rmtree(scratch)
        return root / source.name
    raise TvfError(f"{source.name}: download failed: {'; '.join(failures)}")


def download_all(sources: list[Source], mirror: str | None = None) -> Iterator[tuple[Source, Path]]:
    """Yield each source that could be fetched, with its folder. Raises at the end if any could not."""
    failures = []
    for source in sources:
        try:
            folder = download(source, mirror)
        except TvfError as error:
            failures.append(str(error))
        else:
            yield source, folder
    if failures:
        raise TvfError(". ".join(failures))


def model_file(name: str) -> Path | None:
    """A third-party model of the manifest, if it has been downloaded."""
    source = select([name])[0]
    folder = location(source)
    return next(folder.glob(source.keep[0]), None) if folder else None
