import numpy as np

from tvf.data.pools import rms
from tvf.fitting.clips import FIT_SNRS_DB, fitting_clips


def test_clips():
    clips = fitting_clips(count=3)
    ratios_db = [20 * np.log10(rms(pair.clean) / rms(pair.noisy - pair.clean)) for pair in clips.check]
    assert np.allclose(ratios_db, FIT_SNRS_DB, atol=0.01)
    assert len({pair.clean.tobytes() for pair in clips.search + clips.check}) == 6
