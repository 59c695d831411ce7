import numpy as np

from tvf.runtime.denoise import denoise


def test_denoise():
    x = np.random.default_rng(0).normal(0, 0.02, (22_050, 2))
    assert np.array_equal(denoise(x, 22_050, alpha=0), x) and denoise(x, 22_050).std() < x.std() / 2
    assert np.array_equal(denoise(x.T, 22_050, channel_axis=0), denoise(x, 22_050).T)
