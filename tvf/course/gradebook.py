"""`tvf mark`: a class's submissions to the assignment, marked into one CSV file."""

from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZipFile

from tqdm import tqdm

from tvf.course.marking import CODE, mark_in_process, reporting
from tvf.errors import PathError, TvfError
from tvf.evaluation.scores import text_cell
from tvf.files import write_text

POINTS = 60  # for the assignment's first question
FULL_SCORE = 75  # the score that earns them all


def _submission(entry: Path, scratch: Path) -> Path:
    """The folder with the code, at any depth in a student's folder, or else in their zip files."""
    found = [*entry.rglob(CODE)]
    if not found:
        for archive in [entry] if entry.is_file() else entry.rglob("[!.]*.zip"):
            with reporting(f"unpacking {archive.name}"), ZipFile(archive) as packed:
                packed.extractall(scratch / archive.name)
        found = [*scratch.rglob(CODE)]
    if len(found) > 1:
        raise TvfError(f"there are {len(found)} files called {CODE}; keep one")
    return found[0].parent if found else scratch


def mark_class(folder: Path, out: Path, seed: int, limit_s: float) -> str:
    """Write a row for each folder or zip file in `folder`, as soon as it is marked. Returns a summary."""
    entries = [entry for entry in sorted(folder.glob("[!.]*")) if entry.name not in (out.name, "__MACOSX")]
    if not entries or (folder / CODE).exists():
        raise PathError(folder, "must hold a folder or a zip file for each student")
    rows = ["name,score,points,problem\n"]
    failed = 0
    for entry in tqdm(entries, desc="marking", unit="submission"):
        try:
            with TemporaryDirectory() as scratch:
                score = mark_in_process(_submission(entry, Path(scratch)), seed, limit_s).score
            cells = f"{score:.1f},{POINTS * min(score / FULL_SCORE, 1):.1f},"
        except (TvfError, OSError) as error:
            cells = f",,{text_cell(str(error))}"
            failed += 1
        rows.append(f"{text_cell(entry.name.removesuffix('.zip'))},{cells}\n")
        write_text(out, "".join(rows))
    return f"Marked {len(entries) - failed} of {len(entries)}. {out} has each one's score or problem."
