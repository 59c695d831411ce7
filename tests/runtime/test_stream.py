"""`tvf.Stream` as a sound card uses it."""

import doctest
import re
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
import soxr
from hypothesis import example, given
from hypothesis import strategies as st
from support import ROOT, STREAMING, run

import tvf
from tvf.runtime.denoise import denoise_blocks

GUIDE = (ROOT / "docs/streaming.md").read_text(encoding="utf-8")
RATES = [8000, 11_025, 16_000, 44_100, 48_000, 48_000.5, 96_001, 192_000]


def streamed(stream, blocks):
    return np.concatenate([*map(stream.process, blocks), stream.flush()])


@given(
    sizes=st.lists(st.integers(0, 2500), min_size=1, max_size=10),
    rate=st.sampled_from(RATES),
    name=st.sampled_from(STREAMING),
    shape=st.sampled_from([(), (1,), (2,)]),
    dtype=st.sampled_from([np.float32, np.float64, np.int16]),
    link=st.booleans(),
)
@example([1, 1, 2, 700], 8000, "plus", (2,), np.int16, True)
def test_a_fixed_delay_returns_as_many_samples_as_it_is_given(sizes, rate, name, shape, dtype, link):
    x = np.random.default_rng(0).normal(0, 1000 if dtype == np.int16 else 0.03, (sum(sizes), *shape))
    x, options = x.astype(dtype), {"sample_rate": rate, "channels": max(shape, default=1), "link": link}
    stream, blocks = tvf.Stream(1, name, fixed_delay=True, **options), np.split(x, np.cumsum(sizes)[:-1])
    pieces = [stream.process(block) for block in blocks]
    assert [(piece.shape, piece.dtype) for piece in pieces] == [(block.shape, dtype) for block in blocks]
    silence, y = np.split(np.concatenate([*pieces, stream.flush()]), [stream.latency_samples])
    assert not silence.any()
    np.testing.assert_array_equal(y, streamed(tvf.Stream(1, name, **options), [x]))


@pytest.mark.parametrize("name", STREAMING)
@pytest.mark.parametrize("rate", [8000, 16_000, 44_100, 48_000])
def test_the_latency_is_the_longest_wait(rate, name):
    stream, count = tvf.Stream(model=name, sample_rate=rate), rate // 15
    returned = np.cumsum([len(stream.process(np.zeros(1))) for _ in range(count)])
    assert 0 <= stream.latency_samples - max(np.arange(1, count + 1) - returned) <= 2


@pytest.mark.parametrize("rate", RATES)
def test_live_has_no_latency_and_plus_one_frame_at_any_rate(rate):
    assert tvf.Stream(model="live", sample_rate=rate).latency == 0
    assert 0.0098 < tvf.Stream(sample_rate=rate).latency < 0.011


@pytest.mark.parametrize("name", STREAMING)
@pytest.mark.parametrize("rate", [8000, 16_000, 44_100, 96_000])
def test_a_stream_equals_denoise_at_every_rate(noisy, rate, name):
    x = soxr.resample(np.column_stack([noisy[:24_000], noisy[48_000:72_000]]), 48_000, rate)
    options = {"alpha": 0.9, "model": name, "limit_db": 15}
    y = streamed(tvf.Stream(sample_rate=rate, channels=2, **options), np.array_split(x, 37))
    np.testing.assert_array_equal(y, tvf.denoise(x, rate, **options))
    assert np.abs(y - x).max() > 1e-3


@pytest.mark.parametrize("rate", [16_000, 44_100])
def test_the_papers_model_is_resampled_as_soxr_would_do_it(noisy, rate):
    x = soxr.resample(noisy[:48_000].astype(float), 48_000, rate)
    inside = tvf.denoise(soxr.resample(x, rate, 48_000), 48_000, model="paper")
    expected = soxr.resample(inside, 48_000, rate)
    np.testing.assert_allclose(tvf.denoise(x, rate, model="paper")[:-500], expected[:-500], atol=1e-3)


def test_alpha_moves_at_another_rate_as_it_does_at_48_khz():
    """A tone that the resamplers pass whole must not notice the share that goes round them."""
    outputs = []
    for rate in (48_000, 96_000):
        t, stream = np.arange(rate // 2) / rate, tvf.Stream(0, "paper", sample_rate=rate)
        x, pieces = 0.1 * np.sin(2 * np.pi * 100 * t) * np.sin(2 * np.pi * t) ** 2, []
        for stream.alpha, block in zip(
            [0, 1, 0.3, 0], np.split(x, np.array([5500, 11_000, 16_700]) * rate // 48_000)
        ):
            pieces.append(stream.process(block))
        outputs.append(np.concatenate([*pieces, stream.flush()]))
    np.testing.assert_allclose(outputs[1][::2], outputs[0], atol=1e-4)
    np.testing.assert_array_equal(outputs[1][-5000:], x[-5000:])


@pytest.mark.parametrize(
    ("options", "block", "cause"),
    [
        ({}, np.zeros((64, 2)), "channels=1"),
        ({"channels": 2}, np.zeros(64), r"\(samples, 2\)"),
        ({"channels": 2}, np.zeros((2, 64)), r"\(samples, 2\)"),
        ({}, np.float32(0), "shape"),
        ({}, np.zeros(64, np.uint8), "uint8"),
        ({"channels": 1.5}, None, "number of channels"),
        ({"sample_rate": 44.1}, None, "8000 to 192000"),
        ({"limit_db": -12}, None, "from 0 up"),
        ({"link": "no"}, None, "link must be True or False"),
        ({"fixed_delay": "no"}, None, "fixed_delay must be True or False"),
        ({}, [[0.0], [0.0, 0.0]], "cannot read this list"),
    ],
)
def test_what_a_stream_cannot_take_is_refused_with_the_cause(options, block, cause):
    with pytest.raises(tvf.TvfError, match=cause):
        tvf.Stream(**options).process(block)


@pytest.mark.parametrize("sizes", [[441], [1, 1024, 37]], ids=str)
def test_the_guides_callback_plays_the_denoised_sound(noisy, monkeypatch, capsys, sizes):
    played = []

    @contextmanager
    def sound_card(*, samplerate, channels, dtype, callback, latency):
        heard = np.rint(soxr.resample(noisy[:48_000], 48_000, samplerate) * 32_768).astype(dtype)
        ends = np.cumsum(np.resize(sizes, 500))
        for block in np.split(heard.reshape(-1, channels), ends[ends < len(heard)]):
            played.append(np.full_like(block, 9999))
            callback(block, played[-1], len(block), None, None)
            block[:] = 9999  # a card reuses its buffers
        yield SimpleNamespace(latency=(0.01, 0.01))

    monkeypatch.setitem(sys.modules, "sounddevice", SimpleNamespace(Stream=sound_card))
    names = {"input": lambda prompt: None}
    exec(
        next(code for code in re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL) if "callback" in code),
        names,
    )
    rate, delay = names["RATE"], names["denoiser"].latency_samples
    wanted = tvf.denoise(soxr.resample(noisy[:48_000], 48_000, rate), rate, model="plus", limit_db=20)
    np.testing.assert_allclose(np.concatenate(played)[delay:, 0] / 32_768, wanted[:-delay], atol=5e-4)
    assert f"{20 + 1000 * delay / rate:.0f} ms" in capsys.readouterr().out


def in_blocks(x, size):
    return np.split(x, range(size, len(x), size))


@pytest.mark.parametrize("size", [8, 64, 512, 20_000])
@pytest.mark.parametrize("glitch", [slice(0, 9), slice(1025, 1034), slice(512, 2048)], ids=str)
def test_a_glitch_counts_as_silence_in_blocks_of_any_size(noisy, size, glitch):
    x, silenced = noisy[:4000].copy(), noisy[:4000].copy()
    x[glitch], silenced[glitch] = 100, 0
    np.testing.assert_array_equal(streamed(tvf.Stream(), in_blocks(x, size)), whole(silenced))


@pytest.mark.parametrize("size", [1, 8, 512, 20_000])
def test_the_16_bit_scale_is_refused_at_the_start_and_warned_of_later_in_blocks_of_any_size(noisy, size):
    stream, blocks = tvf.Stream(), in_blocks(noisy[:6000] * 32_768, size)
    with pytest.raises(tvf.TvfError, match="divide them by 32768"):
        streamed(stream, blocks[: -(-512 // size)])
    stream.flush()
    stream.process(noisy[:512])
    with pytest.warns(UserWarning, match="divide them by 32768") as warned:
        streamed(stream, blocks)
    assert len(warned) == 1


@pytest.mark.parametrize("size", [8, 480, 20_000])
def test_a_pipe_or_file_is_judged_alike_in_blocks_of_any_size(noisy, size):
    def denoised(x):
        return np.concatenate(list(denoise_blocks(in_blocks(x[:, None], size), 48_000, 1, 1.0, "plus")))[:, 0]

    x, silenced = noisy[:4000].astype(float), noisy[:4000].astype(float)
    x[1000:1009], silenced[1000:1009] = 100, 0
    np.testing.assert_array_equal(denoised(x), whole(silenced))
    for length in (100, 4000):
        with pytest.raises(tvf.TvfError, match="divide them by 32768"):
            denoised(silenced[:length] * 32_768)


def test_an_endless_pipe_on_the_16_bit_scale_is_refused_early(noisy):
    blocks = iter(in_blocks(noisy[:, None] * 32_768, 8))
    with pytest.raises(tvf.TvfError, match="divide them by 32768"):
        list(denoise_blocks(blocks, 48_000, 1, 1.0, "plus"))
    assert 8 * len(list(blocks)) > len(noisy) - 1000


CARRY_ON = """
import sys, joblib, numpy as np, tvf
for name in sys.argv[1:]:
    tvf.Stream(model=name)  # the compiled code is then chosen for arrays that can be written to
    stream, x = joblib.load(f"{name}.joblib", mmap_mode="r")
    np.save(name, np.concatenate([stream.process(x), stream.flush()]))
"""


def test_a_stream_that_is_unpickled_into_read_only_memory_carries_on(noisy, tmp_path):
    streams = {"plus": {"sample_rate": 44_100, "fixed_delay": True}, "live": {"limit_db": 6}, "paper": {}}
    streams = {name: tvf.Stream(0.9, name, **options) for name, options in streams.items()}
    for name, stream in streams.items():
        stream.process(noisy[:5000])
        joblib.dump((stream, noisy[5000:9000]), tmp_path / f"{name}.joblib")
    run(sys.executable, "-c", CARRY_ON, *streams, cwd=tmp_path)  # a crash must not take pytest with it
    for name, stream in streams.items():
        np.testing.assert_array_equal(np.load(tmp_path / f"{name}.npy"), streamed(stream, [noisy[5000:9000]]))


@pytest.mark.parametrize("name", STREAMING)
@pytest.mark.parametrize("options", [{}, {"sample_rate": 16_000, "fixed_delay": True}], ids=str)
def test_the_limit_may_be_set_while_a_stream_runs_and_outlasts_a_flush(pair, name, options):
    noise, stream = 4 * (pair[0] - pair[1])[:32_000], tvf.Stream(model=name, **options)
    limited = streamed(tvf.Stream(model=name, limit_db=3, **options), [noise])
    free = stream.process(noise[:16_000])
    stream.limit_db = 3
    y = np.concatenate([free, streamed(stream, [noise[16_000:]])])
    assert free[8000:15_000].std() < 0.8 * limited[8000:15_000].std()
    np.testing.assert_allclose(y[-4000:], limited[-4000:], atol=1e-4)
    np.testing.assert_array_equal(streamed(stream, [noise]), limited)


@pytest.mark.parametrize(
    ("name", "value"),
    [("link", False), ("sample_rate", 16_000), ("channels", 2), ("model", "live"), ("fixed_delay", True)],
)
def test_an_option_that_cannot_change_is_not_ignored(name, value):
    with pytest.raises(tvf.TvfError, match=f"{name} cannot change"):
        setattr(tvf.Stream(), name, value)
    setattr(tvf.Stream(**{name: value}), name, value)  # as a subclass may, to remember it


def test_a_bad_limit_or_alpha_leaves_the_old_one():
    stream = tvf.Stream(limit_db=12)
    with pytest.raises(tvf.TvfError, match="from 0 up"):
        stream.limit_db = "3"
    with pytest.raises(tvf.TvfError, match="from 0 to 1"):
        stream.alpha = 2
    assert (stream.limit_db, stream.alpha) == (12, 1)


def whole(x, **options):
    return tvf.denoise(x, 48_000, model="plus", **options)


def as_one_block(x, **options):
    return streamed(tvf.Stream(**options), [x])


@pytest.mark.parametrize("denoise", [whole, as_one_block])
def test_masks_tensors_and_flags_are_honoured_or_refused(noisy, denoise):
    import torch

    x = noisy[:3000]
    np.testing.assert_array_equal(denoise(np.ma.masked_greater(x, 0)), denoise(np.minimum(x, 0)))
    np.testing.assert_array_equal(denoise(torch.tensor(x), link=np.True_), denoise(x))
    with pytest.raises(tvf.TvfError, match="detach"):
        denoise(torch.tensor(x, requires_grad=True))
    with pytest.raises(tvf.TvfError, match="BFloat16"):
        denoise(torch.tensor(x).bfloat16())
    with pytest.raises(tvf.TvfError, match="link must be True or False, got 'no'"):
        denoise(x, link="no")


@pytest.mark.parametrize(("thing", "count"), [(tvf.Stream, 3), (tvf.denoise, 1)])
def test_the_docstrings_examples_pass(thing, count):
    results = [
        doctest.DocTestRunner().run(test) for test in doctest.DocTestFinder().find(thing) if test.examples
    ]
    assert [result.failed for result in results] == [0] * count
