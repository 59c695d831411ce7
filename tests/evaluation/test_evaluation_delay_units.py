import numpy as np
from scipy import signal

from tvf.evaluation.alignment import UNSURE, find_delay


def test_delay():
    from tvf.data.sample import sample_pair

    # A low-pass filter moves the plain correlation's peak, but is given no delay. Behind such a filter, a true
    # delay is found only to within a few samples.
    noisy, clean = sample_pair()
    dull = signal.lfilter([0.02], [1, -0.98], noisy)
    assert signal.correlate(dull, clean).argmax() > len(clean) + 5
    assert find_delay(clean, dull) == 0 and abs(find_delay(clean, np.pad(dull, (480, 0))) - 480) <= UNSURE
    assert find_delay(clean, noisy[1_000:]) == -1_000 and find_delay(clean, noisy[::-1]) is None
