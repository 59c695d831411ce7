import numpy as np

from tvf.fitting.clips import fitting_clips
from tvf.fitting.search import BEST_ALPHA, FITTED, _flat, fit_listener


def test_search():
    from tvf.hearing.audiograms import STANDARD

    fit = fit_listener(STANDARD["mild"], clips=fitting_clips(count=1), steps=())
    assert fit.strengths == _flat(fit.alpha) and np.array_equal(fit.checked[FITTED], fit.checked[BEST_ALPHA])
