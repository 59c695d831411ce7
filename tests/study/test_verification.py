"""How far a score may move before `--verify` objects."""

import pytest

from tvf.data.testsets import Mixture, load_tests
from tvf.evaluation.measures import SI_SDR
from tvf.evaluation.scores import read_scores, write_scores
from tvf.evaluation.scoring import System, score
from tvf.study.verification import check_scores


@pytest.mark.parametrize(
    ("name", "mixed", "shift_db", "objects"),
    [
        ("gtcrn", True, 0.01, False),
        ("gtcrn", True, 0.2, True),
        ("ulunas", True, 0.2, False),
        ("ulunas", True, 0.5, True),
        ("ulunas", False, 0.2, True),
    ],
)
def test_only_ulunas_on_a_mixture_is_allowed_more(tmp_path, name, mixed, shift_db, objects):
    item, other = load_tests("sample")["standard"][:2]
    if mixed:
        item = Mixture(item.name, item.clean, other.noisy, 5.0)
    wishes = [(System(name), SI_SDR)]
    score([(item, wishes)], tmp_path, 1)
    rows = read_scores(path := tmp_path / f"{name}.csv")
    rows[item.name].values["si_sdr"] += shift_db
    write_scores(path, rows)
    assert bool(check_scores(item, wishes, tmp_path)) == objects
