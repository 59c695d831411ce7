import numpy as np

from tvf.data.pools import without_silence


def test_pools():
    burst = np.concatenate([np.ones(4_800), np.zeros(48_000)])
    assert len(without_silence(burst)) == 4_800
