"""Fetching, verifying and adopting the corpora of the manifest.

`data/manifest.toml` lists every source with its address, licence and checksum.
"""

import hashlib
import json
import shutil
import sys
import tarfile
import time
import tomllib
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import partial
from http import HTTPStatus
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import pooch
from tqdm import tqdm

from tvf.errors import TvfError, suggestion
from tvf.files import file_digest, write_text
from tvf.project import PROJECT, data_folder

# The SHA-256 of many files, without reading those that have not changed. A run is keyed by the contents of
# its recordings. Hashing tens of gigabytes at every start would take minutes, so each digest is stored with
# the file's size and times, and is reused while those stay the same. `tvf data verify` does not use this
# shortcut.

# A disk's clock ticks coarsely, so a file that was written a moment ago could change again without its times
# moving. Its digest is not stored yet.
SETTLED_S = 2


class _Known(NamedTuple):
    stamp: list[int]  # the size, and the times of the last changes
    digest: str


def digests(paths: Iterable[Path]) -> dict[Path, str]:
    """The digest of each file."""
    store, known, found = data_folder() / "decoded" / "digests.json", dict[str, _Known](), {}
    with suppress(OSError, ValueError, TypeError, AttributeError):  # it is only a cache
        known = {
            name: _Known(*entry) for name, entry in json.loads(store.read_text(encoding="utf-8")).items()
        }
    before = dict(known)
    for path in tqdm(dict.fromkeys(paths), "hashing", unit="file", delay=2, leave=False, disable=None):
        status, name = path.stat(), str(path.absolute())
        stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
        found[path] = (
            known[name].digest if name in known and known[name].stamp == stamp else file_digest(path)
        )
        if time.time() - max(status.st_mtime, status.st_ctime) > SETTLED_S:
            known[name] = _Known(stamp, found[path])
    if known != before:
        with suppress(OSError, TvfError):
            write_text(store, json.dumps(known))
    return found


FORMAT = 1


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


def manifest() -> dict[str, Source]:
    """Every source that the project knows, by name."""
    entries = tomllib.loads((PROJECT / "data" / "manifest.toml").read_text(encoding="utf-8"))["sources"]
    return {name: Source(name, **entry) for name, entry in entries.items()}


def known_names() -> set[str]:
    """The names of all sources and groups."""
    return {label for source in manifest().values() for label in (source.name, *source.groups)}


def select(names: list[str]) -> list[Source]:
    """The sources that go by these names or belong to groups of these names."""
    sources, known = manifest().values(), known_names()
    for name in names:
        if name not in known:
            raise TvfError(f"unknown corpus '{name}'; {suggestion(name, known)}")
    return [source for source in sources if {source.name, *source.groups} & set(names)]


def source_files(source: Source, folder: Path) -> list[str]:
    """Relative paths of the source's files in a folder, sorted.

    A source counts as present only once it has a *receipt*, and the receipt is written last, after every file
    has been checked. An interrupted download therefore leaves nothing that looks complete.
    """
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


def _receipt(source: Source) -> dict[str, Any] | None:
    path = data_folder() / f"{source.name}.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.is_file() else None


def _write_receipt(source: Source, folder: str, digest: str) -> None:
    receipt = {"format": FORMAT, "folder": folder, "digest": digest}
    write_text(data_folder() / f"{source.name}.json", json.dumps(receipt))


def location(source: Source) -> Path | None:
    """The source's folder, if it has been verified and is still there."""
    receipt = _receipt(source)
    folder = data_folder() / receipt["folder"] if receipt else None
    return folder if folder and folder.is_dir() else None


def verify(source: Source, quick: bool = False) -> Path:
    """Check every byte of a source again, or with `quick` only the files that have changed. Returns its folder."""
    folder, receipt = location(source), _receipt(source)
    if folder is None or receipt is None:
        raise TvfError(f"{source.name}: not here yet; run: tvf data download {source.name}")
    folder_digest(source, folder, receipt["digest"], quick)
    return folder


def adopt(source: Source, folder: Path) -> None:
    """Use a copy that is already on disk, where it lies, after checking it."""
    if not folder.is_dir():
        raise TvfError(f"{folder}: no such folder")
    _write_receipt(source, str(folder.resolve()), folder_digest(source, folder, source.digest))


# Connections drop and servers have bad minutes, so a failed download is tried again after a growing pause. A
# refusal such as "not found" will not mend, and is reported at once.
PAUSES_S = (1, 4, 15)


def _with_retries(url: str, checksum: str | None, target: Path) -> Path:
    pooch.get_logger().setLevel("WARNING")
    fetch = partial(pooch.retrieve, url, checksum, fname=target.name, path=target.parent, progressbar=True)
    for pause_s in PAUSES_S:
        try:
            return Path(fetch())
        except (OSError, ValueError) as error:  # pooch reports a wrong checksum as a ValueError
            status = getattr(getattr(error, "response", None), "status_code", 0)
            if 400 <= status < 500 and status not in (
                HTTPStatus.REQUEST_TIMEOUT,
                HTTPStatus.TOO_MANY_REQUESTS,
            ):
                raise
            tqdm.write(f"{target.name}: the download failed; trying again in {pause_s} s", file=sys.stderr)
            time.sleep(pause_s)
    return Path(fetch())


def _retrieve(entry: dict[str, str], mirror: str | None, scratch: Path) -> Path:
    """One archive or file, from its address or from a mirror that holds it under the same last name."""
    name, checksum = entry.get("name") or entry["url"].rsplit("/", 1)[1], entry.get("checksum")
    if mirror and "://" not in mirror:
        path = Path(mirror) / name
        if not path.is_file():
            raise TvfError(f"{path} is missing")
        pooch.hashes.hash_matches(str(path), checksum, strict=True)
        return path
    return _with_retries(f"{mirror.rstrip('/')}/{name}" if mirror else entry["url"], checksum, scratch / name)


def _members(archive: Path) -> Iterator[tuple[str, Callable[[], bytes]]]:
    """Each file of a .zip or .tar.gz archive: its name, and a function that reads it.

    Only regular files that the source wants leave an archive, and only by a relative path with no hidden
    part, so that none can land outside the folder.
    """
    if archive.suffix == ".zip":
        with zipfile.ZipFile(archive) as zipped:
            yield from ((name, partial(zipped.read, name)) for name in zipped.namelist())
        return
    with tarfile.open(archive, "r|gz") as tar:
        for member in tar:
            if member.isfile() and (contents := tar.extractfile(member)):
                yield member.name, contents.read


def _unpack(source: Source, archive: Path, entry: dict[str, str], target: Path) -> None:
    """Copy the wanted files out of an archive, dropping the `strip` prefix from their paths."""
    if not archive.name.endswith((".zip", ".tar.gz")):
        shutil.copyfile(archive, target / archive.name)
        return
    prefix = entry.get("strip", "")
    for member, read in tqdm(_members(archive), desc=f"unpacking {source.name}", leave=False, disable=None):
        name = member.removeprefix(prefix)
        if member.startswith(prefix) and not name.startswith("/") and source.wants(name):
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            (target / name).write_bytes(read())


def download(source: Source, mirror: str | None = None) -> Path:
    """Fetch a source unless a good copy is here. Nothing counts as present until it has been verified."""
    with suppress(TvfError):
        return verify(source, quick=True)
    root, failures = data_folder(), []
    scratch = root / f"{source.name}.partial"
    for origin in source.origins:
        shutil.rmtree(scratch / "files", ignore_errors=True)
        (scratch / "files").mkdir(parents=True)
        vouched = all("checksum" in entry for entry in origin)
        try:
            for entry in origin:
                _unpack(source, _retrieve(entry, mirror, scratch), entry, scratch / "files")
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
    """Yield each source that could be fetched, with its folder. Raises at the end if any could not.

    One server that is down must not hold up the other sources, which may take hours. We fetch all that we
    can, and only then report the failures.
    """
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
