from tvf.study.settings import Profile, fetch


def test_prepare():
    assert fetch(Profile("offline", baselines=("deepfilternet3",))) == []
