from tvf.study.prepare import fetch
from tvf.study.settings import Profile


def test_prepare():
    assert fetch(Profile("offline", baselines=("deepfilternet3",))) == []
