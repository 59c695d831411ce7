from tvf.study.experiments import alpha_name


def test_experiments():
    assert [alpha_name(alpha) for alpha in (0, 0.5, 1)] == ["unprocessed", "alpha_0.5", "paper"]
