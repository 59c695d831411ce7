import numpy as np
from scipy import signal

from tvf.filters.bands import SAMPLE_RATE
from tvf.listening.prepare import LOUDNESS_LUFS, anchor, loudness_lufs, presented, true_peak_db


def test_stimuli():
    response_db = 20 * np.log10(np.abs(np.fft.rfft(anchor(signal.unit_impulse(SAMPLE_RATE, "mid")))) + 1e-12)
    assert np.abs(response_db[:3_501]).max() < 0.1 and response_db[4_000:].max() < -50

    from tvf.data.sample import sample_pair

    assert abs(loudness_lufs(presented(sample_pair()[0] / 1_000)) - LOUDNESS_LUFS) < 0.05
    tone = np.sin(np.pi * (np.arange(4_800) / 2 + 1 / 4)) * np.hanning(4_800)
    assert np.abs(tone).max() < 0.71 and abs(true_peak_db(np.column_stack([tone, tone]))) < 0.1
