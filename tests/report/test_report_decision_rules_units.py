from tvf.evaluation.scores import Estimate
from tvf.report.claims import Band, effect_band, gap_band, verdict


def test_decision_rules():
    assert effect_band(-0.08, 0.005) == Band(-0.16, -0.04) and 0 in effect_band(0.003, 0.005)
    assert 0.026 not in gap_band(0.021) and 0.027 in gap_band(0.027)

    band = Band(1, 4)
    assert verdict(band, Estimate(2, 1.5, 3), nothing=0) == "reproduced"
    assert verdict(band, Estimate(2, 1.5, 3), nothing=3) == "uninformative"
    assert verdict(band, Estimate(2, 0.5, 3), nothing=0) == "inconclusive"
    assert verdict(band, Estimate(5, 4.5, 6), nothing=3) == "not reproduced"
