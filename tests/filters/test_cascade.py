import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import sosfilt

import tvf
from tvf.filters.rbj import equaliser
from tvf.filters.stability import pole_radius
from tvf.filters.svf import fused_svf, svf_coefficients
from tvf.models.paper import to_knobs


def random_sos(seed, batch, frames, sections):
    unit = torch.rand(batch, frames, 105, generator=torch.Generator().manual_seed(seed))
    return equaliser(*to_knobs(unit))[:, :, :: 35 // sections][:, :, :sections]


@given(st.integers(0, 999), st.integers(1, 19), st.integers(1, 4), st.integers(1, 5), st.integers(1, 40))
def test_backends_agree_in_output_and_gradient(seed, batch, frames, sections, length):
    sos = random_sos(seed, batch, frames, sections).requires_grad_()
    x = torch.tensor(np.random.default_rng(seed).normal(size=(batch, frames * length)), requires_grad=True)
    results = []
    for backend in ("serial", "systolic", "fused"):
        y = tvf.filter_cascade(x, sos, backend)
        results.append((y, *torch.autograd.grad(y.sin().sum(), (x, sos))))
    for result in results[1:]:
        torch.testing.assert_close(result, results[0], rtol=1e-6, atol=1e-7)


def test_fixed_coefficients_match_scipy_whatever_a0(noisy):
    sos, x = random_sos(0, 1, 1, 35), torch.tensor(noisy[None, :20_480]).double()
    y = tvf.filter_cascade(x, 3 * sos.expand(1, 40, 35, 6))
    np.testing.assert_allclose(y[0], sosfilt(sos[0, 0], x[0]), atol=1e-7 * y.abs().max().item())


def test_threads_change_nothing():
    x, sos, before = torch.randn(20, 256), random_sos(1, 20, 4, 5), torch.get_num_threads()
    outputs = []
    for threads in (1, 2, before):
        torch.set_num_threads(threads)
        outputs.append(tvf.filter_cascade(x, sos))
    assert outputs[0].dtype == torch.float32
    assert torch.equal(outputs[0], outputs[1])


def test_the_output_may_be_changed_in_place():
    x = torch.ones(3, 8, requires_grad=True)
    tvf.filter_cascade(x, torch.tensor([1.0, 0, 0, 1, 0, 0]).expand(3, 1, 1, 6)).mul_(2).sum().backward()
    assert x.grad.eq(2).all()


@given(st.integers(0, 999))
def test_poles_stay_inside_the_unit_circle(seed):
    assert pole_radius(random_sos(seed, 1, 50, 35).numpy()).max() < 1


@given(st.integers(0, 999), st.sampled_from([1, 2, 7, 64, 512]), st.booleans())
def test_no_switching_pumps_a_state_variable_section(seed, length, extremes):
    """However it is switched, a section never gives out more energy than a click has put into its state."""
    unit = torch.rand(
        3, 16, 2 if extremes else 200, 1, generator=torch.Generator().manual_seed(seed)
    ).double()
    unit = unit.repeat(1, 1, 100, 1) if extremes else unit  # two settings in strict alternation
    coefficients = svf_coefficients(48 * unit[0] - 24, 20 * 1000 ** unit[1], 0.1 + 4 * unit[2])
    y = fused_svf(torch.eye(1, 200 * length).double().expand(16, -1), coefficients)
    g, a, m = coefficients[:, :, 0].repeat_interleave(length, dim=1).unbind(-1)
    lost = (4 * (1 / a - 1 - g * g) * (y / m) ** 2)[:, 1:].sum(dim=1)  # 4 g k v squared
    assert (lost <= (2 * a * g)[:, 0] ** 2 * (1 + g[:, 0] ** 2) * (1 + 1e-6)).all()


@pytest.mark.parametrize(
    ("x", "sos", "backend", "cause"),
    [
        (torch.zeros(8), torch.ones(1, 1, 1, 6), "fused", "expected x"),
        (torch.zeros(2, 8), torch.ones(1, 1, 1, 6), "serial", "expected x"),
        (torch.zeros(1, 8), torch.ones(1, 3, 1, 6), "systolic", "3 equal frames"),
        (torch.zeros(1, 8).int(), torch.ones(1, 1, 1, 6), "fused", "floating point"),
        (torch.zeros(1, 8), torch.ones(1, 1, 1, 6), "fuzed", "did you mean 'fused'"),
    ],
)
def test_bad_input_is_refused(x, sos, backend, cause):
    with pytest.raises(tvf.TvfError, match=cause):
        tvf.filter_cascade(x, sos, backend)
