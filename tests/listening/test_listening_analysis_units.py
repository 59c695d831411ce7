import numpy as np
import pandas as pd
from scipy import stats

from tvf.listening.analysis import over_listeners


def test_analysis():
    values = pd.Series([60, 72, 55, 80])
    assert np.allclose(over_listeners(values)[1:], stats.ttest_1samp(values, 0).confidence_interval())
