"""PyTorch, numba and C are three implementations of one model."""

from dataclasses import replace

import numpy as np
import torch
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from support import needs

import tvf
from tvf.device.cortex import build_for_host
from tvf.filters.bands import FRAME
from tvf.filters.graphic import MAX_SECTION_DB
from tvf.filters.svf import fused_svf, svf_coefficients
from tvf.models.architecture import EVERYDAY, RAMP, Architecture
from tvf.models.loading import build_model, weights_of
from tvf.models.plus import centred

FRAMES = 72


@st.composite
def plus_shapes(draw):
    group = draw(st.integers(1, 3))
    sections = group * draw(st.integers(4, 32 // group))
    cell, local = draw(st.sampled_from([("gru", True), ("gru", True), ("fwp", False)]))  # each is a compile
    return Architecture(
        "plus",
        width=draw(st.integers(1, 70)),
        cell=cell,
        sections=sections,
        spacing=draw(st.sampled_from(["erb", "log"])),
        window=draw(st.sampled_from([512, 1024, 2048])),
        trackers=draw(st.booleans()),
        local=local,
        live=draw(st.booleans()),
        bands=draw(st.integers(8, 96)),
        neighbours=draw(st.integers(1, 20)),
        context=draw(st.integers(group, 6)),
        local_width=draw(st.integers(1, 40)),
        min_gain=draw(st.sampled_from([0.06, 0.01, 0.3])),
        group=group,
        recovery=draw(st.integers(0, 30)),
        feature_limit=draw(st.sampled_from([0.0, 1.0, 6.0])),
        remove_offset=draw(st.booleans()),
        strengths=draw(st.sampled_from([(), tuple(np.linspace(1, 0.1, sections).tolist())])),
    )


def glide(values, shares, first):
    """From each frame's value (frames, n) to the next, by shares (frames or 1, steps)."""
    before = torch.cat([torch.full_like(values[:1], first), values[:-1]])
    return (before[:, None] + shares[..., None] * (values - before)[:, None]).flatten(0, 1)


def with_alphas(model, x, alphas):
    """The PyTorch model, which has no alpha of its own, with one for each frame."""
    alphas, place = alphas[:, None], torch.arange(1, FRAME + 1)[None] / FRAME
    if model.architecture.family == "paper":
        return x + glide(alphas, place, alphas[0, 0]).T * (model(x) - x)
    steered = model.band_gains_db(x)[0] @ x.new_tensor(model.steering).T
    fade, moved = (2 * place).clamp(max=1), alphas != torch.cat([alphas[:1], alphas[:-1]])
    shares = torch.where(moved, fade[:, 3::4], torch.tensor(RAMP).repeat_interleave(FRAME // 16))
    gains_db = glide(alphas * steered[:, :-1].clamp(-MAX_SECTION_DB, MAX_SECTION_DB), shares, 0)
    sound = centred(x) if model.architecture.remove_offset else x
    y = fused_svf(sound, svf_coefficients(gains_db[None], x.new_tensor(model.freq_hz), x.new_tensor(model.q)))
    broadband = glide(10 ** (alphas * steered[:, -1:] / 20), fade, 1).T
    return y * broadband + (1 - glide(alphas, fade, alphas[0, 0]).T) * (x - sound)


@needs("cc")
@settings(max_examples=6, phases=[Phase.explicit, Phase.generate])
@given(
    shape=plus_shapes(),
    silence=st.tuples(st.integers(0, 20_000), st.integers(0, 6000)),
    offset=st.sampled_from([0.0, 0.05]),
    knob=st.lists(st.floats(0, 1, width=32), min_size=6, max_size=6),
)
@example(EVERYDAY, (0, 1000), 0.05, [1, 0.25, 0, 0, 1, 0.5])
@example(replace(EVERYDAY, live=True), (18_000, 3000), 0.0, [0.5, 1, 1, 0, 0.75, 1])
@example(Architecture("paper", width=20), (9000, 3000), 0.0, [1, 0.25, 0, 0, 1, 0.5])
def test_pytorch_numba_and_c_agree(tmp_path_factory, noisy, shape, silence, offset, knob):
    model, path = build_model(shape).requires_grad_(False), tmp_path_factory.mktemp("weights") / "random"
    for name, values in model.named_parameters():
        values *= 4 if name.startswith("head") else 1  # so that the gains move by many dB
    weights_of(model, {}).save(path)
    x, (start, length) = noisy[30_000:][: FRAMES * FRAME] + np.float32(offset), silence
    x[start : start + length] = 0
    alphas = np.repeat(np.array(knob, np.float32), FRAMES // len(knob))

    stream, pieces = tvf.Stream(model=path), []
    for stream.alpha, frame in zip(alphas, x.reshape(-1, FRAME)):
        pieces += [stream.process(part) for part in np.split(frame, [101])]
    expected = with_alphas(model, torch.tensor(x)[None], torch.tensor(alphas))[0]
    np.testing.assert_allclose(np.concatenate(pieces), expected, atol=1e-5)
    np.testing.assert_allclose(build_for_host(path, path.parent).run(x, alphas).sound, expected, atol=1e-5)

    full = model(torch.tensor(x)[None])[0].numpy()
    np.testing.assert_allclose(tvf.denoise(x, 48_000, model=path), full, atol=1e-5)
    assert np.abs(full - x).max() > 1e-3  # so doing nothing would fail
