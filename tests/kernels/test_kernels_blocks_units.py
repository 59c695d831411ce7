import numpy as np

from tvf.kernels.blocks import Form, copy, plan_for, state_from_lanes, state_to_lanes


def test_blocks():
    form = Form(lanes=8, states=1, neutral=(1,))
    assert [plan_for(form, clips, 188 * 512, 188, 35)[:2] for clips in (8, 2, 1)] == [(1, 35), (4, 9), (7, 5)]

    copy(np.array([[1.0, 2, 3], [4, 5, 6]]).ravel(), (moved := np.zeros((2, 3))).ravel()[1:])
    assert moved[:, 1:].tolist() == [[1, 2], [4, 5]]

    plan, state = plan_for(form, 2, 188 * 512, 188, 35), np.arange(70.0).reshape(2, 35, 1)
    assert np.array_equal(state_from_lanes(state_to_lanes(state, form, plan, float), plan, 2, 35), state)
