from tvf.listening.prepare import _clips
from tvf.study.comparing import items_of


def test_prepare():
    items = items_of("sample")
    chosen = _clips(items, [], 2, seed=0)
    assert len(set(chosen)) == 3 and chosen == _clips(items, [], 2, seed=0) != _clips(items, [], 2, seed=1)
