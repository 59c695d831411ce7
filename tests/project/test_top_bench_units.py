from tvf.bench import _ratios


def test_bench():
    lines = list(_ratios({"ours": 300.0, "theirs": 100.0}, "theirs"))
    assert "3.00 x theirs" in lines[0]
