from tvf.study.retraining import official_settings


def test_retraining():
    assert "max_epochs = 12\n" in official_settings(12) and "model = deepfilternet3" in official_settings(12)
