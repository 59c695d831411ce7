from tvf.study.collecting import spectra, worst_poles


def test_collecting():
    from tvf.data.testsets import load_tests

    pairs = load_tests("sample")["standard"]
    assert 0.99 < worst_poles(pairs[:1], "paper").radius < 1

    traffic, rain = spectra(pairs[:1]), spectra(pairs[2:3])
    assert traffic.rumble > 5 * rain.rumble
