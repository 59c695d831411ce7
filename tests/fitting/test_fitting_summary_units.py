import numpy as np

from tvf.fitting.search import Fit, summary


def test_summary():
    from tvf.fitting.search import SETTINGS
    from tvf.models.weights import read_weights

    checked = {name: np.full((3, 2), score) for name, score in zip(SETTINGS, (0.3, 0.4, 0.6, 0.5))}
    text = summary(Fit(read_weights("plus"), (1.0, 1.0, 0.5, 0.2), 0.6, checked), "quality")
    assert "HASPI +0.100" in text and "no better than 'Best single alpha (0.6)'" in text
    print(text)
