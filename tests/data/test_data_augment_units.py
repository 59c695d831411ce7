import numpy as np
from scipy import fft

from tvf.data.augment import _tilt, babble, band_limited, coloured, layered_noise, looped, varied_speech
from tvf.data.pools import rms
from tvf.filters.bands import SAMPLE_RATE


def test_augment():
    from tvf.data.corpora import load_corpus

    pools, rng = load_corpus(["sample"], ["sample"]).train, np.random.default_rng(0)

    assert len(looped(pools.noise, rng, 10**6)) == 10**6 and babble(pools.speech, rng, 9_999).any()

    b0, b1, a1 = _tilt(rng, 80, 600, gain_db=20)
    assert np.isclose((b0 + b1) / (1 + a1), 10) and np.isclose((b0 - b1) / (1 - a1), 1)

    spectrum = np.abs(fft.rfft(coloured(rng, SAMPLE_RATE)))
    assert spectrum[20:100].mean() > spectrum[10_000:].mean()

    assert np.abs(fft.rfft(band_limited(rng.normal(size=SAMPLE_RATE), rng))[22_000:]).max() < 1e-6

    assert varied_speech(pools.speech, rng, 5_000, augment=True).shape == (5_000,)
    assert np.isclose(rms(layered_noise(pools, rng, 5_000, augment=True, synthetic=True)), 1)
