import numpy as np

from tvf.evaluation.mos import sigmos_features


def test_mos():
    assert sigmos_features(np.zeros(4_800)).shape == (1, 3, 11, 481)
