import numpy as np

from tvf.data.pools import rms
from tvf.data.synthesis import NOISES, SENTENCES, VOICES, _Ingredients, synthesised_noise


def test_synthesis():
    assert len(set(SENTENCES)) == 16 * len(VOICES)

    hum = _Ingredients(1, np.random.default_rng(0)).tones(50)
    assert np.abs(np.fft.rfft(hum)).argmax() == 50

    assert all(np.isclose(rms(synthesised_noise(kind, 1, seed=0)), 1) for kind in NOISES)
    first, again, other = (synthesised_noise("rain", 0.1, seed) for seed in (0, 0, 1))
    assert np.array_equal(first, again) and not np.allclose(first, other)
