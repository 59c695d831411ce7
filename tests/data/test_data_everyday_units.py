import numpy as np

from tvf.data.pools import rms
from tvf.data.testsets import mixtures, snr_of


def test_everyday():
    items = mixtures(["sample"], ["sample"], 6)
    assert items == mixtures(["sample"], ["sample"], 6) != mixtures(["sample"], ["sample"], 6, seed=1)
    for item in items:
        clean, noisy = item.read()
        assert abs(20 * np.log10(rms(clean) / rms(noisy - clean)) - snr_of(item.name)) < 0.01
    assert [snr_of(item.name) for item in items] == [-5, 0, 5, 10, 15, -5]
