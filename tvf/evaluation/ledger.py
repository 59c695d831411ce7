"""Which code scored each system, and how much CPU time it took.

The ledger lies beside a test's score files and is saved with them, so it is right even for a run that was
killed and resumed. The pipeline copies it into `run.json`.
"""

import json
from pathlib import Path
from typing import Any

from tvf.files import write_text
from tvf.provenance import UNRECORDED, with_ours


class Ledger:
    """For each system: `cpu_seconds`, and the `origins` of its scores."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "ledger.json"
        self.entries: dict[str, Any] = (
            json.loads(self.path.read_text(encoding="utf-8")) if self.path.is_file() else {}
        )

    def open(self, system: str, afresh: bool) -> None:
        """Begin a system's entry. Scores that are kept, but have no entry, are older than the ledger."""
        if afresh or system not in self.entries:
            self.entries[system] = {"cpu_seconds": 0.0, "origins": [] if afresh else [UNRECORDED]}

    def charge(self, system: str, cpu_seconds: float) -> None:
        """Note work that the running code has done."""
        entry = self.entries[system]
        entry["cpu_seconds"] = round(entry["cpu_seconds"] + cpu_seconds, 3)
        entry["origins"] = with_ours(entry["origins"])

    def save(self) -> None:
        """Write the ledger atomically, a line for each system."""
        lines = [f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in sorted(self.entries.items())]
        write_text(self.path, "{\n" + ",\n".join(lines) + "\n}\n")
