from pathlib import Path

from tvf.evaluation.scores import Row, read_scores, write_scores


def test_score_files():
    import tempfile

    rows = {"a": Row("k1", {"pesq": 2.5}), "=1+1": Row("k2", problems={"pesq": "silent"})}
    write_scores(path := Path(tempfile.mkdtemp()) / "scores.csv", rows)
    assert read_scores(path) == rows
