import sys
from dataclasses import replace

import numpy as np
import pytest
import soxr
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, run

import tvf
from tvf.evaluation.metrics import si_sdr
from tvf.filters.rbj import low_shelf
from tvf.filters.stability import COUNTER_EXAMPLE
from tvf.media.reading import read_mono
from tvf.models.architecture import EVERYDAY
from tvf.models.loading import build_model, weights_of
from tvf.models.weights import read_weights
from tvf.runtime.action import action_of


def test_the_compiled_path_equals_the_torch_model(noisy, model):
    with torch.no_grad():
        expected = tvf.load_model(model)(torch.tensor(noisy)[None])[0]
    np.testing.assert_allclose(tvf.denoise(noisy, 48_000, model=model), expected, atol=2e-5)


RELEASED_SAMPLES = {
    "plus": [-0.0020037, 0.0529336, -0.0066246, 0.1077773, 0.0497792, -0.0023201],
    "live": [-0.0022043, 0.0622777, -0.0099657, 0.1033397, 0.0475145, -5.59e-05],
}


@pytest.mark.parametrize("name", RELEASED_SAMPLES)
def test_released_weights_sound_as_they_did_in_their_release(noisy, name):
    y = tvf.denoise(noisy, 48_000, model=ROOT / f"tests/released/{name}.safetensors")
    np.testing.assert_allclose(y[10_000:130_000:20_000], RELEASED_SAMPLES[name], atol=1e-6)


def test_arrays_get_studio(noisy):
    x = noisy[:9000]
    np.testing.assert_array_equal(tvf.denoise(x, 48_000), tvf.denoise(x, 48_000, model="studio"))


def test_denoising_imports_no_torch():
    calls = "[tvf.denoise([0.0] * 999, 16000, model=name) for name in ('plus', 'studio', 'paper')]"
    code = f"import sys, tvf; {calls}; print('torch' in sys.modules)"
    assert run(sys.executable, "-c", code).strip() == b"False"


@given(sizes=st.lists(st.integers(0, 1500), max_size=12), alpha=st.floats(0, 1))
def test_any_blocks_give_the_same_samples_within_a_frame(noisy, model, sizes, alpha):
    x, stream, pieces = noisy[24_000 : 24_000 + sum(sizes)], tvf.Stream(alpha, model), []
    for size, end in zip(sizes, np.cumsum(sizes)):
        pieces.append(stream.process(x[end - size : end]))
        assert 0 <= end - sum(map(len, pieces)) < (1 if "live" in str(model) else 512)
    np.testing.assert_array_equal(
        np.concatenate([*pieces, stream.flush()]), tvf.denoise(x, 48_000, alpha=alpha, model=model)
    )


def test_a_flushed_stream_starts_afresh(noisy, model):
    stream = tvf.Stream(model=model)
    first, second = (np.concatenate([stream.process(noisy[:5000]), stream.flush()]) for _ in range(2))
    np.testing.assert_array_equal(first, second)


def test_alpha_changes_without_a_click(model, tmp_path):
    weights = read_weights(model)
    if weights.architecture.family == "plus":  # made to cut everything, whatever it thinks of a hum
        weights.tensors["head.out.bias" if weights.architecture.local else "head.bias"] -= 30
        weights.save(model := tmp_path / "cutting.safetensors")
    hum = 0.05 * np.cos(2 * np.pi * (np.arange(512 * 100) / 2048))  # 23 Hz, at its peak where alpha changes
    wet, stream = tvf.denoise(hum, 48_000, model=model), tvf.Stream(0, model)
    first = stream.process(hum[: 512 * 80])
    stream.alpha = 1
    y = np.concatenate([first, stream.process(hum[512 * 80 :])])
    jump = np.abs(wet - hum)[512 * 80]  # what an abrupt switch would add
    assert jump > 0.005
    assert np.abs(np.diff(y))[512 * 80 - 5 : 512 * 81 - 5].max() < jump / 5
    np.testing.assert_allclose(y[-512:], wet[-512:], atol=1e-3)


@given(
    st.integers(0, 3000), st.sampled_from([8000, 11_025, 44_100, 48_000, 96_001, 192_000]), st.integers(1, 3)
)
def test_the_shape_is_kept_and_alpha_zero_changes_nothing(length, rate, channels):
    x = np.random.default_rng(length).normal(0, 0.1, (length, channels)).astype(np.float32)
    y = tvf.denoise(x, rate)
    assert (y.shape, y.dtype) == (x.shape, x.dtype)
    np.testing.assert_array_equal(tvf.denoise(x, rate, alpha=0), x)


@pytest.mark.parametrize("rate", [8000, 16_000, 32_000, 44_100, 48_000, 192_000])
def test_every_rate_comes_out_cleaner_and_undelayed(pair, rate):
    noisy, clean = (soxr.resample(x, 48_000, rate) for x in pair)
    y = tvf.denoise(noisy, rate, model="plus")
    assert si_sdr(clean, y) > si_sdr(clean, noisy) + 1
    lags = range(-20, 21)
    assert (
        abs(lags[np.argmax([np.diff(clean) @ np.roll(np.diff(y), -lag) for lag in lags])])
        <= 1 + rate // 48_000
    )


@pytest.mark.parametrize("name", ["plus", "studio", "paper"])
@pytest.mark.parametrize("rate", [16_000, 48_000])
@pytest.mark.parametrize("length", [100, 5000])
def test_neither_end_is_lost(noisy, name, rate, length):
    x = soxr.resample(noisy, 48_000, rate)[rate : rate + length]
    y = tvf.denoise(x, rate, model=name)
    assert all(np.abs(y[end]).max() > 0.01 * np.abs(x[end]).max() for end in (slice(20), slice(-20, None)))


def test_alpha_zero_changes_nothing_with_any_model(noisy, model):
    np.testing.assert_array_equal(tvf.denoise(noisy, 44_100, alpha=0, model=model), noisy)


@pytest.mark.parametrize("name", ["plus", "live"])
def test_raising_alpha_never_adds_noise_or_cancels_speech(real_pairs, name):
    for paths in real_pairs[::4]:
        noisy, clean = (x[: len(x) // 512 * 512] for x in map(read_mono, paths))
        outputs = np.array(
            [tvf.denoise(noisy, 48_000, alpha=alpha, model=name) for alpha in np.linspace(0, 1, 11)]
        )
        power, speech = (np.square(x).reshape(*x.shape[:-1], -1, 512).mean(-1) for x in (outputs, clean))
        quiet, loud = np.quantile(speech, [0.2, 0.8])
        pauses_db, words_db = (
            10 * np.log10(power[:, part].mean(1)) for part in (speech < quiet, speech > loud)
        )
        assert np.diff(pauses_db).max() < 0
        assert words_db.min() > words_db[[0, -1]].min() - 0.05


def test_unlinked_channels_are_independent(noisy):
    x = np.column_stack([noisy, noisy[::-1]])
    alone = [tvf.denoise(channel, 44_100) for channel in x.T]
    np.testing.assert_array_equal(tvf.denoise(x, 44_100, link=False), np.column_stack(alone))


@pytest.mark.parametrize("dtype", [np.int16, np.int32])
def test_integers_are_handled(noisy, dtype):
    scale = -float(np.iinfo(dtype).min)
    y = tvf.denoise(np.rint(noisy * scale).astype(dtype), 48_000)
    assert y.dtype == dtype
    np.testing.assert_allclose(y / scale, tvf.denoise(noisy, 48_000), atol=1e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: {"audio": np.stack([x, x])}, "transpose"),
        (lambda x: {"audio": x[None]}, "transpose"),
        (lambda x: {"audio": x * 32_768}, "divide them by 32768"),
        (lambda x: {"audio": x.astype(np.uint8)}, "uint8"),
        (lambda x: {"audio": x.astype(complex)}, "complex"),
        (lambda x: {"sample_rate": 7999}, "8000 to 192000"),
        (lambda x: {"sample_rate": 384_000}, "8000 to 192000"),
        (lambda x: {"alpha": 1.01}, "alpha"),
        (lambda x: {"alpha": float("nan")}, "alpha"),
        (lambda x: {"audio": np.stack([x, x], 1), "channel_axis": 0}, "channel_axis=-1"),
        (lambda x: {"channel_axis": 2}, "channel_axis must be"),
        (lambda x: {"limit_db": -6}, "from 0 up"),
        (lambda x: {"limit_db": float("nan")}, "from 0 up"),
        (lambda x: {"model": "papr"}, "no model 'papr'"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(noisy, change, cause):
    with pytest.raises(tvf.TvfError, match=cause):
        tvf.denoise(**{"audio": noisy, "sample_rate": 48_000} | change(noisy))


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("rate", [16_000, 44_100, 48_000])
def test_an_offset_changes_nothing_in_a_model_that_removes_it(noisy, tmp_path, live, rate):
    weights_of(build_model(replace(EVERYDAY, live=live)), {}).save(model := tmp_path / "model.safetensors")
    x = noisy[30_000:50_001].astype(float)
    y = tvf.denoise(x + 0.05, rate, model=model)
    np.testing.assert_allclose(y, tvf.denoise(x, rate, model=model), atol=1e-6)
    np.testing.assert_array_equal(tvf.denoise(x + 0.05, rate, alpha=0, model=model), x + 0.05)


def test_silence_stays_silent_and_leaves_no_subnormal(noisy, model):
    assert not tvf.denoise(np.zeros(48_000), 48_000, model=model).any()
    stream = tvf.Stream(model=model)
    y = stream.process(np.concatenate([noisy, np.zeros(30 * 48_000)]))
    assert not y[-512:].any()
    parts = [
        part for part in stream._line.states[0] if isinstance(part, np.ndarray) and part.dtype.kind == "f"
    ]
    for values in (y, *parts):
        assert not ((values != 0) & (np.abs(values) < np.finfo(values.dtype).tiny)).any()


@pytest.mark.parametrize("rate", [44_100, 48_000])
@pytest.mark.parametrize("fault", [np.nan, np.inf, -1e30])
def test_one_bad_sample_spoils_nothing(noisy, rate, fault):
    broken, mended = noisy.copy(), noisy.copy()
    broken[30_000], mended[30_000] = fault, 0
    np.testing.assert_array_equal(tvf.denoise(broken, rate), tvf.denoise(mended, rate))


def test_the_direct_form_state_cannot_run_away(tmp_path):
    """Weights rigged so that a tone on alternate frames switches the low shelf as in the counter-example."""
    weights = read_weights("paper")
    tensors = {name: np.zeros_like(value) for name, value in weights.tensors.items()}
    tensors["front.first.weight"][0, 0, 2] = tensors["front.second.weight"][0, 0, 2] = 1
    tensors["controller.0.program.weight"][0, 32] = 100  # the bin at 12 kHz
    for layer in ("controller.0", "controller.1"):
        tensors[f"{layer}.data.weight"][0, 0] = 100
        tensors[f"{layer}.hidden.weight"][0, 0] = tensors[f"{layer}.out.weight"][0, 0] = 1
    tensors["controller.1.program.weight"][0, 0] = 1
    tensors["head.bias"][[0, 35, 70]] = 20, -20, 20
    tensors["head.weight"][[0, 35], 0] = -40, 20 + np.log(25 / 15)
    replace(weights, tensors=tensors).save(path := tmp_path / "rigged.safetensors")
    t = np.arange(512 * 500)
    x = 0.1 * np.sin(np.pi * t / 2) * (t // 512 % 2)

    action = action_of(x, model=path)
    np.testing.assert_allclose(action.sos()[:2, 0], low_shelf(*torch.tensor(COUNTER_EXAMPLE).T), atol=1e-6)
    assert tvf.load_model(path)(torch.tensor(x).float()[None]).abs().max() > 1000
    assert np.abs(action.output).max() <= 3
