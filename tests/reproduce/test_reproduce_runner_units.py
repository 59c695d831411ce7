from tvf.project import PROJECT
from tvf.reproduce.runner import resolve


def test_runner():
    assert resolve("quick", None, None)[1] == PROJECT / "build" / "quick"
