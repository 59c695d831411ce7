import numpy as np
import pytest

from tvf.data.pools import rms
from tvf.data.sample import sample_pair
from tvf.data.synthesis import NOISES, synthesised_noise


def test_the_first_pair_has_the_stated_ratio():
    noisy, clean = sample_pair()
    assert 20 * np.log10(rms(clean) / rms(noisy - clean)) == pytest.approx(2.5, abs=0.1)


@pytest.mark.parametrize("kind", NOISES)
def test_a_noise_has_unit_rms_and_follows_its_seed(kind):
    first, again, other = (synthesised_noise(kind, 0.5, seed) for seed in (0, 0, 1))
    assert rms(first) == pytest.approx(1)
    assert np.array_equal(first, again) and not np.allclose(first, other)


def test_the_hum_is_that_of_the_mains():
    assert np.abs(np.fft.rfft(synthesised_noise("hum", 1, seed=0))).argmax() == 50
