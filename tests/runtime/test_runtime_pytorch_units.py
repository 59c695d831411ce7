import numpy as np

from tvf.runtime.engine import PyTorchEngine


def test_pytorch():
    engine, sound = PyTorchEngine("paper"), np.random.default_rng(0).normal(0, 0.01, (1, 4_800))
    assert np.abs(engine.run(sound, None, 1.0, None, engine.new_trace(0))).mean() < 0.7 * np.abs(sound).mean()
