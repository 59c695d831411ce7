from tvf.report.contents import Prose, conditions_in
from tvf.study.results import Results


def test_prose():
    from tvf.project import PROJECT

    prose = Prose(Results(PROJECT / "data"), [])
    assert prose.text("published/standard/paper/pesq") == "2.06" and prose.text("standard/nobody/pesq") == "–"
    assert prose.holds("standard/gtcrn-unprocessed/pesq/low > 0; profile = open")
    assert not prose.holds("standard/gtcrn/pesq < standard/unprocessed/pesq") and not prose.holds(
        "standard/nobody/pesq < 9"
    )
    assert conditions_in("\\given{a < 1}{Yes.} <!-- given: b > 2 -->") == ["a < 1", "b > 2"]
