import numpy as np

from tvf.models.architecture import analysis_window
from tvf.runtime.controller import fft_tables, power_spectrum


def test_spectrum():
    for size in (512, 1024, 2048):
        x = np.random.default_rng(0).normal(size=size)
        expected = np.abs(np.fft.rfft(x * analysis_window(size))) ** 2
        for channels in ([x], [x, -x], [0 * x, x, 0 * x]):
            assert np.allclose(power_spectrum(np.array(channels), fft_tables(size)), expected, atol=1e-3)
