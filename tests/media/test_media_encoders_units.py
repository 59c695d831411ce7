from tvf.media.encoders import Coding, delay_of


def test_encoders():
    assert delay_of(Coding("aac", 48_000, "mono", "LOSSY", "fltp", 64_000)) == 1024
    assert delay_of(Coding("libopus", 44_100, "mono", "LOSSY", "flt", 64_000)) is None
