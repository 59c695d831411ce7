import numpy as np

from tvf.models import architecture as spec
from tvf.models.architecture import FEATURES
from tvf.runtime.controller import _remember, analysis_of, measure


def test_controller():
    energies, recent, least = np.random.default_rng(0).normal(size=(30, 5)), np.zeros((4, 5)), np.zeros(5)
    for frame, energy in enumerate(energies):
        _remember(energy, recent, least, frame)
        assert np.array_equal(least, energies[max(frame - 3, 0) : frame + 1].min(axis=0))

    # A steady spectrum lies exactly on its noise floor, which is the second tracker.
    shape = spec.EVERYDAY
    trails, recent = np.zeros((FEATURES, shape.bands)), np.zeros((shape.recovery, shape.bands))
    features = measure(np.ones(513), analysis_of(shape), trails, recent, np.zeros(shape.bands), 0).reshape(
        FEATURES, -1
    )
    assert not features[1].any() and features[0].all()
