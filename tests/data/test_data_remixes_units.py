import numpy as np

from tvf.data.pools import rms
from tvf.data.testsets import READINGS, active_rms, remixed
from tvf.filters.bands import SAMPLE_RATE


def test_remixes():
    burst = np.random.default_rng(0).normal(0, 0.1, 10 * SAMPLE_RATE)
    assert abs(active_rms(np.pad(burst, (0, 30 * SAMPLE_RATE))) / 0.1 - 1) < 0.03

    from tvf.data.testsets import load_tests

    pairs = load_tests("sample")["standard"]
    heard = {name: remixed(pairs, -5, name)[0].read() for name in READINGS}
    ratios_db = {
        name: 20 * np.log10(rms(clean) / rms(noisy - clean)) for name, (clean, noisy) in heard.items()
    }
    assert ratios_db.pop("active") < -5.1 and np.allclose(list(ratios_db.values()), -5, atol=1e-3)
    assert np.isclose(np.abs(heard["peak"][1]).max(), 1)
    assert not np.allclose(heard["borrowed"][1], heard["own"][1], atol=0.01)
