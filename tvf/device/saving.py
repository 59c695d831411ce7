"""Writes all of an export's files or none, and keeps any file of the user's that is in the way.

An export goes into a folder that may hold other work, such as an `index.html` or an edited `example.c`. That
must not be lost. But exporting twice should not leave a copy of the first export either, so each file ends
with a comment that holds a digest of the rest. A file whose digest still matches is ours, and may be
replaced.
"""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from itertools import count
from os.path import lexists
from pathlib import Path

from tvf.errors import PathError
from tvf.files import key_of, scratch

_COMMENTS = {".c": "/* {} */", ".h": "/* {} */", ".conf": "# {}", ".html": "<!-- {} -->"}


def _with_digest(text: str, suffix: str) -> str:
    note = f"Digest {key_of(text)}, by which the next export tells whether this file was edited."
    return text + _COMMENTS[suffix].format(note) + "\n"


def _is_unedited(path: Path) -> bool:
    """Whether the file is as an export wrote it, apart from its line endings, which Git may change."""
    try:
        text = path.read_text(encoding="utf-8")
    except (OSError, UnicodeError):
        return False
    return text == _with_digest(text[: text.rfind("\n", 0, -1) + 1], path.suffix)


def _name_to_keep(path: Path) -> Path:
    """Any other file is renamed. A page stays a page, as `index.original.html`. A source file becomes
    `example.c.original`, because many builds compile every `.c` file in a folder, and PipeWire loads every
    `.conf`.
    """
    marks = (f".original{f'-{n}' * (n > 1)}" for n in count(1))
    names = (path.stem + mark + path.suffix if path.suffix == ".html" else path.name + mark for mark in marks)
    return next(kept for kept in map(path.with_name, names) if not lexists(kept))


def _staged(path: Path, text: str, temporaries: ExitStack) -> Path:
    """A new header beside an old source file would compile, and then crash. So every file is written in full
    under a temporary name before any takes its place, and if a rename fails, the earlier ones are undone.
    """
    if path.exists() and not path.is_file():
        raise PathError(path, "is a folder, not a file" if path.is_dir() else "is not a regular file")
    temporary = temporaries.enter_context(scratch(path))
    try:
        temporary.write_text(_with_digest(text, path.suffix), encoding="utf-8", newline="\n")
    except OSError as error:
        raise PathError(path, f"cannot be written ({error.strerror}), so nothing was exported") from error
    return temporary


def save_export(files: Mapping[Path, str], notify: Callable[[str], object]) -> None:
    """Write each text to its path, or change nothing. `notify` gets a line for each file that was kept."""
    kept = {path: _name_to_keep(path) for path in files if lexists(path) and not _is_unedited(path)}
    with ExitStack() as temporaries, ExitStack() as undo:
        staged = {path: _staged(path, text, temporaries) for path, text in files.items()}
        for path, temporary in staged.items():
            if lexists(path):
                old = path.replace(kept.get(path) or temporaries.enter_context(scratch(path)))
                undo.callback(old.replace, path)
            else:
                undo.callback(path.unlink, missing_ok=True)
            temporary.replace(path)
        undo.pop_all()
    for path, name in kept.items():
        notify(f"{path}: the file that was there may hold your own work, so it is kept as {name.name}")
