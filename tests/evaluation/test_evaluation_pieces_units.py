from pathlib import Path

from tvf.evaluation.alignment import Plan, _common, combined
from tvf.evaluation.scores import Row


def test_pieces():
    assert _common(9_000, 9_000, 480) == range(8_520) and _common(9_000, 19_000, 10_000) == range(9_000)

    plan, scored = Plan(None, Path(), [range(9)] * 3), [Row("", {"pesq": 2.0}), Row("", {"pesq": 3.0})]
    assert combined(plan, [*scored, Row("", problems={"pesq": "no speech"})], ["pesq"]).values == {
        "pesq": 2.5
    }
    assert combined(plan, [*scored, "silent"], ["pesq"]).problems == {"pesq": "silent"}
