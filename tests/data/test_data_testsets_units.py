from tvf.data.testsets import load_tests, subset


def test_testsets():
    items = load_tests("sample")["standard"]
    assert set(subset(items, 2, seed=0)) < set(subset(items, 4, seed=0))
