"""The SHA-256 of many files, without reading those that have not changed.

A run is keyed by the contents of its recordings. Hashing tens of gigabytes at every start would take minutes,
so each digest is stored with the file's size and times, and is reused while those stay the same. `tvf data
verify` does not use this shortcut.
"""

import json
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from tvf.errors import TvfError
from tvf.files import file_digest, write_text
from tvf.project import data_folder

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
