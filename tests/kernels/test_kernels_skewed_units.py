import numpy as np

from tvf.kernels.skewed import (
    BIQUAD_LANES,
    MIX,
    SCALE,
    SVF_LANE_OF,
    SVF_LANES,
    SVF_ROWS,
    TUNING,
    run_biquads,
    run_svfs,
)


def test_skewed():
    from scipy.signal import butter, sosfilt

    sos, x = butter(2 * BIQUAD_LANES, 0.8, output="sos"), np.random.default_rng(0).normal(size=300)
    coefficients, state, y = sos[:, [0, 1, 2, 4, 5]].T.copy(), np.zeros((4, BIQUAD_LANES)), np.empty(300)
    for part in (slice(7), slice(7, 300)):
        run_biquads(x[part], y[part], coefficients, state)
    assert np.allclose(y, sosfilt(sos, x), atol=1e-4)

    import torch

    from tvf.filters.svf import serial_svf, svf_coefficients

    knobs = torch.linspace(-9, 6, SVF_LANES), torch.linspace(100, 9000, SVF_LANES), torch.ones(SVF_LANES)
    coefficients, y = svf_coefficients(*knobs), x.astype(np.float32)
    cascade = np.zeros((1, len(SVF_ROWS), SVF_LANES), np.float32)
    cascade[0][np.ix_([TUNING, SCALE, MIX], SVF_LANE_OF)] = coefficients.T
    for part in (slice(7), slice(7, 300)):
        run_svfs(y[part], cascade)
    assert np.allclose(y, serial_svf(torch.tensor(x)[None], coefficients[None, None])[0], atol=1e-5)
