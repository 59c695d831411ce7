import numpy as np
from clarity.evaluator.haspi import eb

from tvf.hearing.ear import CHANNELS, RATE
from tvf.hearing.indices import SUB_RATE, correlations, modulation_bands, powers, smoothed, subsampled


def test_indices():
    from clarity.evaluator.haspi import ebm

    x, y = np.random.default_rng(0).normal(size=(2, 3_000, CHANNELS)).astype(np.float32)
    assert np.allclose(subsampled(x), ebm.env_filter(x, y, 320, SUB_RATE, RATE)[0], atol=1e-6)

    assert np.allclose(
        modulation_bands(x[:, :2]), ebm.fir_modulation_filter(x[:, :2], y[:, :2], SUB_RATE)[0], atol=1e-6
    )

    assert np.allclose(smoothed(x).T, eb.env_smooth(x.T, 16, RATE), atol=1e-6)

    x, y = x.T[:2].copy(), y.T[:2].copy()
    correlation, power, _ = eb.bm_covary(x, y, 16, RATE)
    assert np.allclose(powers(x), power, atol=1e-5)
    assert np.allclose(correlations(x, y, power > 0), correlation, atol=1e-5)
