import numpy as np

from tvf.filters.bands import FRAME
from tvf.runtime.studio import TwoWayController, carried


def test_two_way():
    def count(start, stop, state):
        state += stop - start
        return state.copy()

    heard = np.zeros(1)
    assert carried(count, 5, 8, heard).tolist() == [5, 8] and heard == 5

    # With no overlap, it gives the gains of the PyTorch network.
    import torch

    from tvf.models.architecture import Architecture
    from tvf.models.loading import build_model, weights_of

    network = build_model(Architecture("studio", window=2048, group=2))
    controller, sound = (
        TwoWayController(weights_of(network, {})),
        np.random.default_rng(0).normal(size=(1, 9 * FRAME)),
    )
    wanted = network.band_gains_db(torch.tensor(sound).float())[0].detach()
    assert np.allclose(controller.gains_db(sound, 9, controller.new_memory(1)), wanted, atol=1e-3)
