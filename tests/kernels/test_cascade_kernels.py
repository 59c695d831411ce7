"""The inner loops, against SciPy. `tests/filters` holds the gradients to finite differences."""

import numba
import numpy as np
import pytest
from scipy.signal import butter, lfilter, sosfilt

from tvf.kernels import biquad, passes, svf
from tvf.runtime.plus import by_lane

NOISE = np.random.default_rng(0).normal(size=(9, 600))


def test_a_small_batch_fills_its_lanes_with_stages():
    plans = [passes.plan_for(188 * 512, clips, 188, 35, 6) for clips in (8, 2, 1)]
    assert [(plan.stages, plan.depth) for plan in plans] == [(1, 35), (4, 9), (7, 5)]


@pytest.mark.parametrize("frames", [2, 100, 600])
def test_both_passes_of_a_full_group_and_a_lone_clip_equal_scipy(frames):
    sos = butter(10, 0.3, output="sos")
    coefficients = np.tile(2 * sos, (9, frames, 1, 1))
    rest = np.zeros((9, 5, 4))
    y, _, record = passes.forward(NOISE, coefficients, rest, threads=2)
    np.testing.assert_allclose(y, sosfilt(sos, NOISE), atol=1e-10)
    grad_x = passes.backward(NOISE, coefficients, record, NOISE, rest, threads=2)[0]
    np.testing.assert_allclose(grad_x, sosfilt(sos, NOISE[:, ::-1])[:, ::-1], atol=1e-10)


def test_skewed_biquads_carry_on_across_calls():
    sos = butter(2 * biquad.SKEWED_LANES, 0.8, output="sos")
    state = np.zeros((4, biquad.SKEWED_LANES))
    y = np.empty(600)
    for part in (slice(7), slice(7, 600)):
        biquad.run_skewed(NOISE[0, part], y[part], sos[:, [0, 1, 2, 4, 5]].T.copy(), state)
    np.testing.assert_allclose(y, sosfilt(sos, NOISE[0]), atol=1e-4)


@pytest.mark.parametrize("lanes", [16, 32])
def test_state_variable_sections_are_bells_in_both_layouts(lanes):
    g, m = np.linspace(0.01, 0.7, lanes), np.linspace(-0.6, 0.5, lanes)
    coefficients = np.array([g, 1 / (1 + g * (g + 1)), m], np.float32)
    expected = NOISE[0]
    for tuning, mix in zip(g, m):
        poles = np.array([1 + tuning + tuning**2, 2 * tuning**2 - 2, 1 - tuning + tuning**2])
        expected = lfilter(poles + mix * tuning * np.array([1, 0, -1]), poles, expected)
    y = NOISE[:1].astype(np.float32)
    batched = passes.forward(y, coefficients.T[None, None].copy(), np.zeros((1, lanes, 2), np.float32))[0]
    cascade = np.zeros((1, len(svf.ROWS), lanes), np.float32)
    cascade[0, [svf.TUNING, svf.SCALE, svf.MIX, svf.PLACE]] = by_lane(
        np.r_[coefficients, [range(lanes)]], lanes
    )[:, 0]
    run = numba.njit(lambda x, cascade: svf.run_skewed(x, cascade, lanes))
    for part in (slice(7), slice(7, 600)):
        run(y[0, part], cascade)
    np.testing.assert_allclose([y[0], batched[0]], [expected, expected], atol=1e-4)
