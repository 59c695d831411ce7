import numpy as np

from tvf.runtime.controller import by_gate, dense, gru_step, packed, padded_width, sigmoid


def test_layers():
    rng = np.random.default_rng(0)
    layer, x = rng.normal(size=(1 + 5, 40)).astype(np.float32), rng.normal(size=(3, 5)).astype(np.float32)
    y, row = dense(packed([layer]), 0, x, 5, 40)
    assert np.allclose(y[:, :40], layer[0] + x @ layer[1:], atol=1e-5) and not y[:, 40:].any() and row == 12

    x = np.linspace(-40, 40, 801, dtype=np.float32)
    assert np.allclose([sigmoid(value) for value in x], 1 / (1 + np.exp(-x)), rtol=0, atol=2e-7)

    import torch

    gru, x = torch.nn.GRU(5, 5), torch.randn(4, 3, 5)
    sides = [(gru.bias_ih_l0, gru.weight_ih_l0), (gru.bias_hh_l0, gru.weight_hh_l0)]
    rows = packed(by_gate([torch.vstack([bias, weight.T]).detach().numpy() for bias, weight in sides]))
    memory = np.zeros((3, padded_width(5)), np.float32)
    for frame in x.numpy():
        gru_step(rows, 0, frame, 5, memory)
    assert np.allclose(memory[:, :5], gru(x)[0][-1].detach(), atol=1e-6)
