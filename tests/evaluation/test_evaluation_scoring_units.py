from pathlib import Path

from tvf.evaluation.scores import Ledger, read_scores
from tvf.evaluation.scoring import System, score, score_item


def test_scoring():
    from tvf.data.testsets import load_tests
    from tvf.evaluation.measures import SI_SDR
    from tvf.evaluation.scoring import UNPROCESSED

    item = load_tests("sample")["hard_5"][0]
    assert abs(score_item(item, [(UNPROCESSED, SI_SDR)])[1]["unprocessed"].values["si_sdr"] - 5) < 0.2

    # Here the second name for doing nothing costs no work, and a second call finds nothing to do.
    import contextlib
    import io
    import tempfile

    wishes = [(UNPROCESSED, SI_SDR), (System("twin", UNPROCESSED.identity), SI_SDR)]
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stderr(io.StringIO()) as bar:
        assert [score([(item, wishes)], Path(name)) for _ in range(2)] == [1, 0]
        assert read_scores(Path(name) / "twin.csv") == read_scores(Path(name) / "unprocessed.csv")
        assert Ledger(Path(name)).entries["twin"]["cpu_seconds"] == 0
    assert "1/1" in bar.getvalue()
