from pathlib import Path

from tvf.evaluation.scores import Ledger
from tvf.project import UNRECORDED, with_ours


def test_ledger():
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        for seconds in (2, 3):
            ledger = Ledger(Path(folder))
            ledger.open("older", afresh=False)
            ledger.charge("older", seconds)
            ledger.save()
        assert Ledger(Path(folder)).entries == {
            "older": {"cpu_seconds": 5, "origins": with_ours([UNRECORDED])}
        }
