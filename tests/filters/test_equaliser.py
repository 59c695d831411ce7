import numpy as np
import pytest
import torch
from scipy.signal import sosfilt

import tvf
from tvf.filters import cookbook
from tvf.filters.equaliser import KINDS

RATE = 16_000


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def knobs(*shape):
    gain_db, place, width = torch.rand(3, *shape, dtype=torch.float64)
    return 24 * gain_db - 12, 50 * 100**place, 0.5 * 8**width


def test_at_rest_a_cascade_of_every_kind_equals_the_cookbook():
    x = torch.randn(777, dtype=torch.float64)
    gain_db, freq_hz, q = knobs(len(KINDS))
    sos = [
        getattr(cookbook, kind)(*each[0 if kind in ("peaking", "low_shelf", "high_shelf") else 1 :], RATE)
        for kind, each in zip(KINDS, zip(gain_db, freq_hz, q))
    ]
    expected = sosfilt(torch.stack(sos).numpy(), x)
    for frames in (1, 5, 777, 2_000):
        y = tvf.equalise(x, gain_db.expand(frames, -1), freq_hz, q, RATE, list(KINDS))
        np.testing.assert_allclose(y, expected, atol=1e-7 * np.abs(expected).max())


def test_stereo_shares_a_filter_or_has_one_for_each_channel():
    x = torch.randn(3, 2, 101, dtype=torch.float64)
    for shape in ((4, 2), (3, 1, 4, 2), (2, 4, 2), (3, 2, 4, 2)):
        given = knobs(*shape)
        alone = tvf.equalise(x[2, 1], *(each.expand(3, 2, 4, 2)[2, 1] for each in given), RATE)
        torch.testing.assert_close(tvf.equalise(x, *given, RATE)[2, 1], alone)
    assert tvf.equalise(x[0, 0], *knobs(5, 4, 2), RATE).shape == (5, 101)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("samples", [0, 1, 33])
def test_any_length_keeps_its_shape_and_type(samples, dtype):
    x = torch.randn(2, samples, dtype=dtype)
    torch.testing.assert_close(tvf.equalise(x, torch.zeros(3, 2), [100, 7_999.9995], 1, RATE), x)


def test_a_knob_has_its_value_in_the_middle_of_its_frame_and_glides_between():
    gain_db = torch.tensor([[0.0], [-20], [0], [0]], dtype=torch.float64)
    y = tvf.equalise(torch.ones(4 * 3_200, dtype=torch.float64), gain_db, 4_000, 0.7, RATE, "low_shelf")
    np.testing.assert_allclose(20 * y[[1_599, 3_199, 4_799, 6_399]].log10(), [0, -10, -20, -10], atol=0.25)


def test_first_and_second_derivatives_match_finite_differences():
    def function(x, gain_db, freq_khz, q):
        return tvf.equalise(x, gain_db, 1_000 * freq_khz, q, RATE, ["low_shelf", "high_pass", "peaking"])

    gain_db, freq_hz, q = knobs(2, 3)
    inputs = [each.requires_grad_() for each in (torch.randn(2, 70).double(), gain_db, freq_hz / 1_000, q)]
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("kind", KINDS)
def test_switching_that_upsets_the_direct_form_leaves_every_kind_bounded(kind):
    hops_hz = torch.tensor([20.0, 70.0]).repeat(50).repeat_interleave(512)[:, None]
    y = tvf.equalise(torch.eye(1, len(hops_hz))[0], 20, hops_hz, 2, kinds=kind)
    assert y.abs().max() < 11 and y[-512:].abs().max() < 1e-3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"freq_hz": torch.tensor([100, 8_000.0])}, "freq_hz must lie between 0 and 8000, got 8000"),
        ({"freq_hz": np.array([0.0])}, "freq_hz must lie"),
        ({"gain_db": torch.tensor(torch.nan)}, "gain_db must lie"),
        ({"q": -1}, "q must lie"),
        ({"kinds": "lowpass"}, "did you mean 'low_pass'"),
        ({"kinds": ["notch"] * 3, "q": [1, 2]}, "3 kinds"),
        ({"q": torch.ones(3, 1, 1)}, r"got \(2, 9\)"),
        ({"x": torch.zeros(9, dtype=torch.int16)}, "floating-point"),
    ],
)
def test_bad_input_is_refused_by_name(change, cause):
    with pytest.raises(tvf.TvfError, match=cause):
        tvf.equalise(
            **{"x": torch.zeros(2, 9), "gain_db": 0, "freq_hz": 99, "q": 1} | change, sample_rate=RATE
        )


@pytest.mark.parametrize("value", [-1e6, 1e6])
def test_learnt_knobs_start_flat_and_cannot_leave_their_ranges(value):
    model = tvf.Equaliser(4, RATE)
    x = torch.randn(500)
    torch.testing.assert_close(model(x), x)
    for parameter in model.parameters():
        torch.nn.init.constant_(parameter, value)
    assert model(x).isfinite().all()
    expected = (24, 0.45 * RATE, 0.1) if value > 0 else (-24, 20, 10)
    assert [knob[0].item() for knob in model.knobs()] == pytest.approx(expected)
