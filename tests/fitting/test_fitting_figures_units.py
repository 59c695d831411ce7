from tvf.fitting.search import Fit, fit_figure


def test_figures():
    import numpy as np

    from tvf.fitting.search import SETTINGS
    from tvf.fitting.strengths import with_strengths
    from tvf.models.weights import read_weights

    strengths, checked = (1.0, 1.0, 0.5, 0.2), dict.fromkeys(SETTINGS, np.full((3, 2), 0.5))
    figure = fit_figure(Fit(with_strengths(read_weights("plus"), strengths), strengths, 0.6, checked))
    assert figure.axes[0].lines[0].get_ydata()[-1] == 0.2
