import numpy as np

from tvf.data.sample import SAMPLE, sample_pair


def test_sample():
    assert sorted(path.name for path in SAMPLE.iterdir()) == ["noise", "speech", "test"]

    noisy, clean = sample_pair()
    assert noisy.shape == clean.shape and abs(20 * np.log10(clean.std() / (noisy - clean).std()) - 2.5) < 0.1
