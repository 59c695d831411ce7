"""The two cascades as PyTorch operators: state, derivatives, transforms, precisions, devices and rates."""

import re
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.signal import bilinear, freqz_sos
from support import ROOT
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import tvf
from tvf.filters import backends, cookbook, graphic
from tvf.filters.autograd import sectionwise_cascade, sectionwise_svf
from tvf.filters.bands import response, response_db
from tvf.filters.knobs import float64_device
from tvf.filters.svf import fused_svf, serial_svf, svf_coefficients

FUSED = {"biquad": tvf.filter_cascade, "svf": fused_svf}
SLOW = {"biquad": sectionwise_cascade, "svf": sectionwise_svf}
both_forms = pytest.mark.parametrize("form", FUSED)


def inputs(form, batch=2, frames=3, sections=2, length=2, seed=0):
    draw = partial(torch.randn, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    knobs = 3 * draw(batch, frames, sections), 6_000 + 500 * draw(batch, frames, sections), 1
    a0 = (draw(batch, frames, sections, 1) / 3).exp()
    coefficients = a0 * cookbook.peaking(*knobs) if form == "biquad" else svf_coefficients(*knobs)
    tensors = draw(batch, frames * length), coefficients, draw(batch, sections, 4 if form == "biquad" else 2)
    return tuple(tensor.requires_grad_() for tensor in tensors)


def with_state(function):
    return lambda x, coefficients, zi: function(x, coefficients, zi=zi)


def loss_of(function):
    return lambda *tensors: sum(result.sin().sum() for result in with_state(function)(*tensors))


def results(function, tensors):
    y, zf = with_state(function)(*tensors)
    return y, zf, *torch.autograd.grad(y.sin().sum() + zf.sin().sum(), tensors)


@both_forms
@given(st.integers(1, 19), st.integers(1, 40), st.integers(1, 11), st.sampled_from([1, 2, 7, 100, 521, 768]))
@example(1, 1, 35, 4_096)
@example(1, 37, 19, 1)
@example(1, 37, 19, 2)
def test_every_layout_of_the_lanes_gives_the_same_result(form, batch, frames, sections, length):
    tensors = inputs(form, batch, min(frames, 1 + 2_000 // length), sections, length)
    assert_close(results(FUSED[form], tensors), results(SLOW[form], tensors))


@pytest.mark.parametrize("backend", ["fused", "systolic", "sectionwise"])
@pytest.mark.parametrize("length", [1, 5])
def test_every_backend_takes_a_state_as_the_definition_does(backend, length):
    tensors = inputs("biquad", sections=4, length=length)
    ours, definition = (partial(tvf.filter_cascade, backend=name) for name in (backend, "serial"))
    assert_close(results(ours, tensors), results(definition, tensors))


@both_forms
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_pieces_and_lone_clips_equal_the_whole_batch_exactly(form, dtype):
    x, coefficients, zi = inputs(form, batch=16, frames=12, sections=9, length=128)
    x, coefficients = x.to(dtype), coefficients.to(dtype if form == "svf" else torch.float64)
    whole, state, pieces = FUSED[form](x, coefficients), torch.zeros_like(zi[3:4]), []
    for first, stop in ((0, 1), (1, 9), (9, 12)):
        y, state = FUSED[form](x[3:4, 128 * first : 128 * stop], coefficients[3:4, first:stop], zi=state)
        pieces.append(y)
    assert torch.equal(torch.cat(pieces, dim=1), whole[3:4])


@both_forms
def test_a_broken_clip_does_not_reach_its_neighbours_lanes(form):
    x, coefficients, zi = inputs(form, batch=3, frames=8, sections=6, length=256)
    broken = x.detach().index_fill(0, torch.tensor(1), torch.nan).requires_grad_()
    for got, expected in zip(*(results(FUSED[form], (each, coefficients, zi)) for each in (broken, x))):
        assert torch.equal(got[::2], expected[::2])


@both_forms
def test_the_input_may_be_changed_in_place_afterwards(form):
    x, coefficients, _ = inputs(form)
    expected, residual = (
        torch.autograd.grad(FUSED[form](x, coefficients).sum(), coefficients),
        x.detach().clone(),
    )
    residual += FUSED[form](residual, coefficients)
    assert_close(torch.autograd.grad(residual.sum(), coefficients), expected)


@both_forms
def test_first_and_second_derivatives_match_finite_differences(form):
    function, tensors = with_state(FUSED[form]), inputs(form, batch=1)
    assert gradcheck(function, tensors, check_forward_ad=True)
    assert gradgradcheck(function, tensors, check_fwd_over_rev=True, fast_mode=True)


@both_forms
def test_a_gradient_penalty_reaches_the_coefficients(form):
    """The gradient of `y.sum()` is a constant, which is the case in which the penalty once got zero."""
    x, coefficients, _ = inputs(form)

    def penalty_gradient(function):
        (slope,) = torch.autograd.grad(function(x, coefficients).sum(), x, create_graph=True)
        return torch.autograd.grad(slope.square().sum() + 0 * coefficients.sum(), coefficients)[0]

    expected = penalty_gradient(serial_svf if form == "svf" else backends.BACKENDS["serial"])
    assert expected.abs().max() > 1
    assert_close(penalty_gradient(FUSED[form]), expected)


@both_forms
def test_torch_func(form):
    tensors, loss, slow = inputs(form, batch=3), loss_of(FUSED[form]), loss_of(SLOW[form])
    gradient, expected = torch.func.grad(loss, (0, 1, 2)), results(FUSED[form], tensors)[2:]
    assert_close(gradient(*tensors), expected)
    each_clip = torch.vmap(gradient, in_dims=1, out_dims=1)(*(tensor[None] for tensor in tensors))
    assert_close([grad[0] for grad in each_clip], list(expected))
    x, coefficients, zi = tensors
    shared = torch.vmap(FUSED[form], in_dims=(0, None))(torch.stack([x, 2 * x]), coefficients)
    assert_close(shared[1], 2 * FUSED[form](x, coefficients))
    assert_close(
        torch.autograd.grad(shared.sum(), x), torch.autograd.grad(3 * FUSED[form](x, coefficients).sum(), x)
    )
    assert_close(
        torch.func.hessian(loss, 1)(*tensors), torch.func.jacrev(torch.func.grad(slow, 1), 1)(*tensors)
    )


@both_forms
@pytest.mark.parametrize("compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.long)])
def test_torch_compile_takes_design_and_filter_in_one_graph(form, compiler):
    def layer(x, gain_db, zi):
        design = cookbook.equaliser if form == "biquad" else svf_coefficients
        return FUSED[form](x, design(gain_db, 1_000.0, 1.0, sample_rate=16_000), zi=zi)

    compiled = torch.compile(layer, backend=compiler, fullgraph=True)
    for frames in (3, 5):
        x, coefficients, zi = inputs(form, frames=frames)
        tensors = x, coefficients[..., 0].detach().clone().requires_grad_(), zi
        assert_close(results(compiled, tensors), results(layer, tensors))


@pytest.mark.skipif(torch.__version__ < "2.13", reason="older versions may fail, as docs/layer.md says")
def test_torch_compile_composes_with_torch_func():
    loss, tensors = loss_of(tvf.filter_cascade), [tensor.detach()[None] for tensor in inputs("biquad")]
    for function in (torch.vmap(loss), torch.vmap(torch.func.grad(loss))):
        assert_close(torch.compile(function, backend="aot_eager")(*tensors), function(*tensors))
    torch.compiler.reset()


@both_forms
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_half_precision_is_only_rounded_at_the_end(form, half):
    x, gain_db = torch.randn(2, 512).to(half), torch.full((2, 1, 1), 12, dtype=half, requires_grad=True)
    design = cookbook.peaking if form == "biquad" else svf_coefficients
    with torch.autocast("cpu", half):
        y = FUSED[form](x, design(gain_db, 50, 2))
    assert torch.equal(y, FUSED[form](x.float(), design(gain_db.float(), 50, 2)).to(half))
    assert torch.autograd.grad(y.square().sum(), gain_db)[0].gt(0).all()


@pytest.mark.parametrize("name", ["paper", "plus", "live"])
def test_models_train_under_autocast(name, noisy):
    model, x = tvf.load_model(name), torch.tensor(noisy[None, 24_000:48_000])
    with torch.autocast("cpu", torch.bfloat16):
        y = model(x)
        assert model(x.bfloat16()).isfinite().all()
    y.square().sum().backward()
    assert y.dtype == torch.float32
    assert (y - model(x)).norm() < 0.1 * y.norm()
    assert all(weight.grad.isfinite().all() for weight in model.parameters())


def test_torch_func_differentiates_a_whole_model(noisy):
    model, x = tvf.load_model("plus"), torch.tensor(noisy[None, 24_000:28_000])
    weights = dict(model.named_parameters())
    got = torch.func.grad(lambda weights: torch.func.functional_call(model, weights, x).square().sum())(
        weights
    )
    expected = torch.autograd.grad(model(x).square().sum(), list(weights.values()))
    assert_close(tuple(got.values()), expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(("length", "expected"), [(512, "systolic"), (1, "sectionwise")])
def test_tensors_on_another_device_take_a_backend_that_stays_there(length, expected, monkeypatch):
    """The meta device stands for a GPU. It holds no numbers, so any move to the CPU would raise an error."""
    used, backend = [], backends.BACKENDS[expected]
    monkeypatch.setitem(backends.BACKENDS, expected, lambda *tensors: used.append(1) or backend(*tensors))
    monkeypatch.setattr(
        f"tvf.filters.{'serial' if length > 1 else 'autograd'}.sample_wise_lpc", lambda x, *_: x
    )
    sos = cookbook.equaliser(torch.zeros(2, 3, 2, device="meta"), torch.tensor([100, 900]), 1)
    y, zf = tvf.filter_cascade(torch.zeros(2, 3 * length, device="meta"), sos, zi=torch.zeros(2, 2, 4))
    assert used and y.is_meta and zf.is_meta


class OnMps(torch.Tensor):
    """Claims to lie on Apple's GPU until it is moved to the CPU, and refuses double precision as that does."""

    device = torch.device("mps")

    def to(self, where):
        assert where != torch.float64, "MPS has no float64"
        return self.as_subclass(torch.Tensor) if where == torch.device("cpu") else self

    def double(self):
        raise TypeError("MPS has no float64")


@pytest.mark.parametrize("backend", backends.BACKENDS)
def test_tensors_on_mps_go_through_the_cpu_and_back(backend, monkeypatch):
    move = torch.Tensor.to
    monkeypatch.setattr(
        torch.Tensor,
        "to",
        lambda self, *to: self.as_subclass(OnMps) if to == (OnMps.device,) else move(self, *to),
    )
    x, gain_db = torch.randn(1, 6), torch.full((1, 2, 1), 6.0)
    assert float64_device(x.to(OnMps.device)).type == "cpu"
    y = tvf.filter_cascade(x.to(OnMps.device), cookbook.peaking(gain_db.to(OnMps.device), 900, 1), backend)
    assert y.device.type == "mps"
    assert_close(y.as_subclass(torch.Tensor), tvf.filter_cascade(x, cookbook.peaking(gain_db, 900, 1)))


A, Q = 10 ** (9 / 40), 1.3
ANALOGUE = {
    "low_pass": ([1], [1, 1 / Q, 1]),
    "high_pass": ([1, 0, 0], [1, 1 / Q, 1]),
    "band_pass": ([1 / Q, 0], [1, 1 / Q, 1]),
    "notch": ([1, 0, 1], [1, 1 / Q, 1]),
    "all_pass": ([1, -1 / Q, 1], [1, 1 / Q, 1]),
    "peaking": ([1, A / Q, 1], [1, 1 / (A * Q), 1]),
    "low_shelf": ([A, A**1.5 / Q, A * A], [A, A**0.5 / Q, 1]),
    "high_shelf": ([A * A, A**1.5 / Q, A], [1, A**0.5 / Q, A]),
}


@pytest.mark.parametrize("kind", ANALOGUE)
@pytest.mark.parametrize("rate", [100, 16_000, 44_100])
def test_every_section_is_scipys_transform_of_its_analogue_form(kind, rate):
    gain_db, at_hz = [9] if "pass" not in kind and kind != "notch" else [], np.linspace(0.01, 0.49, 8) * rate
    design = partial(getattr(cookbook, kind), sample_rate=rate)
    sos = design(*gain_db, rate / 7, Q)
    np.testing.assert_allclose(
        sos, np.concatenate(bilinear(*ANALOGUE[kind], 0.5 / np.tan(np.pi / 7))), atol=1e-12
    )
    expected = freqz_sos(sos[None], at_hz, fs=rate)[1]
    np.testing.assert_allclose(response(sos, at_hz, rate), expected)
    for in_db in (response_db, cookbook.curve_db):
        np.testing.assert_allclose(in_db(sos[None], at_hz, rate), 20 * np.log10(abs(expected)), atol=1e-9)
    assert gradcheck(
        design, [torch.tensor(knob).double().requires_grad_() for knob in (*gain_db, rate / 7, Q)]
    )


def test_the_state_variable_and_graphic_equalisers_work_at_16_khz():
    freq_hz, q = graphic.centres_and_q(12, sample_rate=16_000)
    wanted_db = np.linspace(-15, 0, 12)
    *gains_db, broadband_db = graphic.steering_matrix(freq_hz, q, 16_000) @ wanted_db
    knobs = [torch.tensor(knob)[None, None] for knob in (np.array(gains_db), freq_hz, q)]
    sos, x = cookbook.peaking(*knobs, 16_000), torch.randn(1, 200, dtype=torch.float64)
    curve_db = response_db(sos[0, 0], freq_hz, 16_000)
    np.testing.assert_allclose(curve_db + broadband_db, wanted_db, atol=1)
    np.testing.assert_allclose(
        graphic.bell_db(np.array(gains_db), freq_hz, q, freq_hz, 16_000).sum(0), curve_db
    )
    assert_close(fused_svf(x, svf_coefficients(*knobs, 16_000)), tvf.filter_cascade(x, sos))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tvf.filter_cascade(*inputs("biquad")[:2], zi=torch.zeros(2, 2, 2)), r"= \(2, 2, 4\), got"),
        (lambda: tvf.filter_cascade(*inputs("biquad")[:2], zi=np.zeros((2, 2, 4))), "got ndarray"),
        (lambda: tvf.filter_cascade(np.zeros((1, 4)), torch.ones(1, 1, 1, 6)), "must be tensors"),
        (lambda: fused_svf(*inputs("svf")[:2], zi=torch.zeros(2, 2, 4)), r"= \(2, 2, 2\), got"),
        (lambda: fused_svf(torch.zeros(1, 0), torch.ones(1, 1, 1, 3)), "0 samples"),
        (lambda: fused_svf(torch.zeros(1, 4), torch.ones(1, 1, 1, 6)), r"coefficients \(batch"),
        (lambda: cookbook.low_pass(12_000, 1, sample_rate=16_000), "half the sample rate, 8000"),
        (lambda: svf_coefficients(0, 1_000, 0), "q must be above 0"),
        (lambda: response([1, 0, 0, 1, 0, 0], [0], sample_rate=0), "sample_rate must be above 0"),
        (lambda: cookbook.equaliser(torch.zeros(1), 1_000, 1), "at least two sections"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(tvf.TvfError, match=cause):
        call()


def test_the_examples_of_the_manual_run():
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/layer.md").read_text(encoding="utf-8"), re.DOTALL
    )
    assert len(blocks) >= 4
    torch.manual_seed(0)
    exec(blocks[0], names := {})
    assert (names["eq"](names["x"]) - names["target"]).square().mean() < 1e-3
    exec("\n".join(blocks[1:]), names)


@pytest.mark.parametrize(
    ("freq_hz", "q", "cause"), [([100, 9_000], 1, "got 9000"), ([100, 900], [1, -1], "got -1")]
)
def test_a_bad_value_in_a_list_is_refused(freq_hz, q, cause):
    with pytest.raises(tvf.TvfError, match=cause):
        cookbook.equaliser([3, 3], freq_hz, q, sample_rate=16_000)
