import numpy as np

from tvf.evaluation.baselines import _padded, deepfilternet3


def test_baselines():
    from scipy.signal import correlate

    from tvf.data.sample import sample_pair

    assert len(_padded(np.ones(1_000), delay=480, hop=480)) == 1_920

    noisy, clean = (x[24_000:72_000] for x in sample_pair())
    output = deepfilternet3(noisy)
    assert len(output) == len(noisy)
    assert correlate(output, clean).argmax() == len(clean) - 1  # the best match is at no delay
