import numpy as np

from tvf.filters.bands import FRAME
from tvf.runtime.studio import StudioEngine, _between_frames


def test_studio():
    assert _between_frames(np.array([[0.0], [0], [8], [8]]), 2).ravel().tolist() == [0, 2, 6, 8]

    # At alpha 0 the gains are all zero, so the change is too, and the samples come back exactly.
    from tvf.models.architecture import Architecture
    from tvf.models.loading import build_model, weights_of

    engine = StudioEngine(
        weights_of(build_model(Architecture("studio", remove_offset=True, piece=8, overlap=8)), {})
    )
    x, no_trace = np.random.default_rng(0).normal(0.1, 0.1, (2, 11 * FRAME)), engine.new_trace(0)
    assert np.array_equal(engine.run(x, engine.new_state(2), 0, None, no_trace), x[:, : 8 * FRAME])
    assert engine.run(x, engine.new_state(2), 1, None, no_trace).std() < 0.08
