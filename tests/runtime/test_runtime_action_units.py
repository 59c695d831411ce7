import numpy as np

from tvf.runtime.action import action_of


def test_action():
    noise = np.random.default_rng(0).normal(0, 0.02, 24_000)
    assert action_of(noise).curve_db().mean() < -3 and np.allclose(
        action_of(noise, alpha=0).curve_db(), 0, atol=1e-6
    )
