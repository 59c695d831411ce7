from dataclasses import replace

import numpy as np

from tvf.media.formats import FORMATS, Quantiser, Recording, bit_rate_for, codec_for, parse_bit_rate


def test_formats():
    memo = Recording(48_000, 1, "LOSSY", None, iter([]), codec="aac", bit_rate=64_000)
    assert [codec_for(FORMATS[suffix], memo) for suffix in (".mkv", ".webm", ".flac")] == [
        "aac",
        "opus",
        "flac",
    ]
    assert codec_for(FORMATS[".mkv"], replace(memo, codec="dts")) == "flac"

    assert {parse_bit_rate(text) for text in ("128k", "128", "128000", "128 kb/s")} == {128_000}
    assert bit_rate_for("mp3", replace(memo, codec="amr_nb", bit_rate=5_000)) == 32_000

    quantiser = Quantiser("PCM_16")
    assert (quantiser(np.array([0.5, -1, 3])) >> 16).tolist() == [16_384, -32_768, 32_767]
    assert quantiser.clipped == 1
