from tvf.project import PROJECT
from tvf.study.runner import resolve


def test_runner():
    assert resolve("quick", None, None)[1] == PROJECT / "build" / "quick"
