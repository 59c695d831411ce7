from tvf.runtime.engine import load_engine


def test_engine():
    assert load_engine("paper") is load_engine("paper")
