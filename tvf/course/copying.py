"""Writes the files of the student edition, and never over one that the student has changed.

To tell a changed file from an older version of ours, the folder holds a record of a fingerprint for each file
that we wrote. A file that no longer has its recorded fingerprint is the student's, and so is a file that we
have no record of.
"""

import hashlib
import json
from contextlib import suppress
from itertools import count
from pathlib import Path

from tvf.files import atomic, key_of, write_text


def fingerprint(contents: bytes, suffix: str) -> str:
    """A digest of what a student could have written in a file.

    Jupyter rewrites a notebook whenever it is run and saved. That is no change by the student, so a
    notebook's fingerprint covers only the text of its cells.
    """
    if suffix == ".ipynb":
        with suppress(ValueError, KeyError, TypeError):  # a damaged notebook counts as any other file
            return key_of(["".join(cell["source"]) for cell in json.loads(contents)["cells"]])
    return hashlib.sha256(contents).hexdigest()[:12]


RECORD = ".tvf-course.json"


class Destination:
    """A folder that takes the course's files. `kept` maps each changed file to our version beside it, if any."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.kept, self.written = folder, dict[Path, Path | None](), dict[str, str]()
        with suppress(FileNotFoundError, ValueError, TypeError):
            self.written = dict(json.loads((folder / RECORD).read_bytes()))

    def put(self, name: Path, contents: bytes) -> None:
        """Write a file under its name, or as NAME-new, NAME-new2 and so on if that would lose a change."""
        ours = fingerprint(contents, name.suffix)
        for attempt in count():
            place = name.with_stem(f"{name.stem}-new{attempt if attempt > 1 else ''}") if attempt else name
            path, recorded = self.folder / place, self.written.get(place.as_posix())
            found = fingerprint(path.read_bytes(), name.suffix) if path.exists() else None
            if found not in (None, recorded, ours):
                self.kept[name] = None
                if recorded == ours:  # the student started from this very version, so there is nothing new
                    return
                continue
            if found != ours:
                with atomic(path) as temporary:
                    temporary.write_bytes(contents)
            self.written[place.as_posix()] = ours
            self.kept |= {name: place} if attempt else {}
            return

    def close(self) -> None:
        """Store the record for the next time."""
        write_text(self.folder / RECORD, json.dumps(self.written, indent=1, sort_keys=True) + "\n")
