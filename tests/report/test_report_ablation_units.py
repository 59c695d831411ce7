from tvf.report.ablation import FULL, effect
from tvf.study.results import Results


def test_ablation():
    from tvf.project import PROJECT

    assert effect(Results(PROJECT / "data"), FULL, "pesq") == "+0.00 [+0.00, +0.00]"
