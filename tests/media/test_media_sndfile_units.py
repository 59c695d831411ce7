from tvf.media.sndfile import vorbis_bit_rate, vorbis_level


def test_sndfile():
    assert abs(vorbis_bit_rate(vorbis_level(160_000, 44_100, 2), 44_100, 2) - 160_000) < 4_000
