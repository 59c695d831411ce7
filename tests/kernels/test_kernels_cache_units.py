from tvf.kernels.compiling import described


def test_cache():
    GAIN, UNUSED = 2.0, 1.0

    def louder(x):
        return GAIN * x

    before = described(louder, "__main__", set())
    UNUSED = 5.0  # noqa: F841
    assert described(louder, "__main__", set()) == before
    GAIN = 3.0
    assert described(louder, "__main__", set()) != before
