"""Per-file scores as a CSV file, which is at once the result and the cache.

One CSV file holds one system's scores on one test, with a row for each file. The `key` column is a digest of
everything that went into the row, and `problems` gives the reason for any score that could not be computed.
Other empty cells were not asked for.
"""

import csv
import io
import json
import re
from dataclasses import dataclass, field
from pathlib import Path

from tvf.errors import TvfError
from tvf.files import write_text

FORMAT = 1


@dataclass
class Row:
    """One file's scores by column, and the reason for each column that could not be scored."""

    key: str
    values: dict[str, float] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)
    cpu_seconds: float = field(default=0.0, compare=False)  # spent just now, and not stored


# A spreadsheet takes a cell that starts with `=`, `+`, `-` or `@` for a formula, and runs it. Such a name
# gets an apostrophe in front, which marks it as text and is taken off again when we read it. We also quote
# more than Python's `csv` does: a carriage return ends a row, and some spreadsheets split at a semicolon or a
# tab.
FORMULA = r"'*(\s*[-=+@]|[\t\r])"


def _text_cell(text: str) -> str:
    text = "'" + text if re.match(FORMULA, text) else text
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text


def _text_of(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and re.match(FORMULA, cell[1:]) else cell


def write_scores(path: Path, rows: dict[str, Row]) -> None:
    """Write rows by file name, atomically."""
    columns = sorted({column for row in rows.values() for column in row.values})
    lines = [["file", *map(_text_cell, columns), "problems", "key", "format"]]
    for name, row in sorted(rows.items()):
        values = [f"{row.values[column]:.4f}" if column in row.values else "" for column in columns]
        problems = json.dumps(row.problems) if row.problems else ""
        lines.append([_text_cell(name), *values, _text_cell(problems), _text_cell(row.key), str(FORMAT)])
    write_text(path, "".join(",".join(cells) + "\n" for cells in lines))


def read_scores(path: Path) -> dict[str, Row]:
    """Rows by file name. A file that does not exist has none."""
    if not path.is_file():
        return {}
    rows = {}
    try:
        for cells in csv.DictReader(io.StringIO(path.read_bytes().decode("utf-8-sig"), newline="")):
            if (version := int(cells.pop("format"))) > FORMAT:
                raise TvfError(
                    f"{path}: format {version} is newer than this tvf reads ({FORMAT}); upgrade tvf"
                )
            name, key, problems = (
                cells.pop("file"),
                cells.pop("key"),
                json.loads(cells.pop("problems") or "{}"),
            )
            values = {_text_of(column): float(text) for column, text in cells.items() if text}
            rows[_text_of(name)] = Row(_text_of(key), values, problems)
    except TvfError:
        raise
    except (KeyError, TypeError, ValueError, csv.Error) as error:
        raise TvfError(f"{path}: damaged, or not a scores file") from error
    return rows
