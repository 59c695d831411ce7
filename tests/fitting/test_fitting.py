"""`tvf fit`. The search runs on a clip or two, with one step."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import soundfile
from safetensors import safe_open
from support import ROOT

import tvf
from tvf.data.folders import folder_clips
from tvf.data.pools import rms
from tvf.data.sample import SAMPLE
from tvf.fitting import clips, search, trial
from tvf.fitting.search import summary
from tvf.fitting.strengths import ANCHORS_HZ, denoised, with_strengths
from tvf.hearing.audiograms import STANDARD
from tvf.models.weights import read_weights, tensor_digest
from tvf.runtime.action import AXIS_HZ, action_of


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(clips, "fitting_clips", partial(clips.fitting_clips, count=1))
    monkeypatch.setattr(search, "fit_listener", partial(search.fit_listener, steps=(0.4,)))


def stored(path):
    with safe_open(path, "numpy") as file:
        return file.metadata()


def test_a_fit_is_its_model_with_new_strengths_and_nothing_else(quick, tvf_command, tmp_path, noisy):
    old, out, audiogram = (tmp_path / name for name in ("old.safetensors", "fit.safetensors", "Anna.csv"))
    with_strengths(read_weights("live"), (0.0,) * 4).save(old)  # if these stayed, it could cut nothing
    audiogram.write_text("frequency_hz,left,right\n250,10,5\n1000,30,5\n4000,80,5\n", encoding="utf-8")
    code, printed, error = tvf_command("fit", audiogram, out, "--model", old, "--ear", "left", "--clips", 2)
    assert code == 0, error
    assert "already fitted" in error
    assert all(
        words in printed
        for words in ("750 Hz", "HASQI", "2 clips that the search did not use", "not a clinical fitting")
    )
    assert (tmp_path / "fit.fit.png").read_bytes().startswith(b"\x89PNG")

    fitted, (before, after) = read_weights(out), (stored(old), stored(out))
    shapes = [json.loads(notes.pop("architecture")) | {"strengths": None} for notes in (before, after)]
    assert (before, shapes[0]) == (after, shapes[1])
    assert tensor_digest(fitted.tensors) == tensor_digest(read_weights("live").tensors)
    assert f"6000 Hz  {fitted.architecture.strengths[-1]:.1f}" in printed
    full, half, none = (rms(tvf.denoise(noisy, 48_000, alpha=alpha, model=out)) for alpha in (1, 0.5, 0))
    assert full < half < none == rms(noisy)


@pytest.mark.parametrize(("prefer", "near"), [("intelligibility", 0), ("quality", 1)])
def test_the_search_follows_the_preferred_index_and_never_hears_the_check(monkeypatch, prefer, near):
    tops, heard = np.array([[0.9, 0.8, 0.3, 0.1], [0.4, 0.3, 0.8, 0.6]]), []

    def hills(weights, audiogram, pairs, settings):
        heard.append(pairs)
        return -np.square(np.array(settings)[:, None] - tops).sum(axis=2)[None]

    monkeypatch.setattr(search, "indices", hills)
    fit = search.fit_listener(STANDARD["mild"], prefer=prefer, clips=clips.Clips("search", "check"))
    np.testing.assert_allclose(fit.strengths, 0.8 * tops[near] + 0.2 * tops[1 - near], atol=0.05)
    assert fit.alpha == 0.6
    assert heard == ["search"] * (len(heard) - 1) + ["check"]


def test_a_strength_acts_on_its_own_band_and_is_what_the_search_scored(tmp_path, noisy):
    weights = read_weights(ROOT / "tests/released/plus.safetensors")
    with_strengths(weights, (1, 1, 0, 0)).save(path := tmp_path / "bass.safetensors")
    curve_db = (
        action_of(np.random.default_rng(0).normal(0, 0.02, 48_000), model=path).curve_db()[-40:].mean(0)
    )
    bass_db, _, _, treble_db = np.interp(ANCHORS_HZ, AXIS_HZ, curve_db)
    assert bass_db < -12 < -2 < treble_db < 2
    np.testing.assert_allclose(
        denoised(weights, (1, 1, 0, 0), noisy), tvf.denoise(noisy, 48_000, model=path), atol=1e-7
    )


def test_one_long_recording_of_each_is_split_between_search_and_check(tmp_path, pair):
    tones = np.sin(2 * np.pi * np.repeat([500, 3000], 32_000) * np.arange(64_000) / 16_000) / 10
    for name, audio, rate in (("speech", np.resize(pair[1], 9 * 48_000), 48_000), ("noise", tones, 16_000)):
        (tmp_path / name).mkdir()
        soundfile.write(tmp_path / name / "one.wav", np.column_stack([audio, -audio]), rate)
    sides = clips.fitting_clips(tmp_path / "speech", tmp_path / "noise", count=3)
    for pairs, freq_hz in zip(sides, (500, 3000)):
        peaks_hz = [
            np.abs(np.fft.rfft(noisy - clean)).argmax() * 48_000 / len(clean) for clean, noisy in pairs
        ]
        np.testing.assert_allclose(peaks_hz, [freq_hz] * 3, atol=2)
    assert not {clean.tobytes() for clean, _ in sides.search} & {clean.tobytes() for clean, _ in sides.check}


def test_what_cannot_be_fitted_is_refused_and_nothing_is_written(quick, refused, tmp_path, noisy):
    for name, audio in (("silent/a", 0 * noisy), ("short/a", noisy[:9000]), ("test/p232_001", noisy)):
        (tmp_path / name).parent.mkdir()
        soundfile.write(tmp_path / f"{name}.wav", audio, 48_000)
    plus = read_weights("plus")
    replace(plus, architecture=replace(plus.architecture, mask=True)).save(
        mask := tmp_path / "mask.safetensors"
    )
    before, out = sorted(tmp_path.rglob("*")), tmp_path / "out.safetensors"
    refused("must end in .safetensors", "fit", "mild", tmp_path / "audiogram.csv")
    refused("never overwritten", "fit", "mild", mask, "--model", mask)
    refused("no audiogram", "fit", "severe", out)
    for cause, *options in (
        ("no fixed bands", "--model", "paper"),
        ("run only in PyTorch", "--model", mask),
        ("did you mean 'quality'", "--prefer", "qualty"),
        ("no such folder", "--noise", tmp_path / "missing"),
        ("or more of noise", "--noise", tmp_path / "silent"),
        ("needs two recordings", "--speech", tmp_path / "silent"),
        ("needs two recordings", "--speech", tmp_path / "short"),
        ("test speaker", "--speech", tmp_path / "test"),
    ):
        refused(cause, "fit", "mild", out, *options)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("leads", "advice"),
    [
        ([0.03, 0.02, 0.04], "the fitted weights"),
        ([0.005, 0.006, 0.007], "the unfitted model with --alpha 0.6"),
        ([0.2, -0.1, 0.02], "the unfitted model with --alpha 0.6"),
        ([0.2], "the unfitted model with --alpha 0.6"),
    ],
)
def test_one_alpha_is_recommended_unless_the_fit_is_clearly_ahead(leads, advice):
    checked = {name: np.full((len(leads), 2), 0.5) for name in search.SETTINGS}
    checked[search.FITTED] += np.array(leads)[:, None]
    fit = search.Fit(read_weights("plus"), (1, 1, 0.5, 0.2), 0.6, checked)
    assert f"Recommended: {advice}" in summary(fit, "intelligibility")


def test_the_manual_gives_the_stored_scores_of_the_trial():
    folder, page = ROOT / "data/fitting_trial", (ROOT / "docs/fitting.md").read_text(encoding="utf-8")
    assert trial.trial_table(folder) in page
    steep, flat = (trial.outcome_of(folder, listener) for listener in ("steep", "flat"))
    assert steep.wins and steep.leads["haspi"].low > 0 > steep.leads["hasqi"].high and not flat.wins
    record, scores = (
        json.loads((folder / "fits.json").read_text(encoding="utf-8")),
        pd.read_csv(folder / "steep.csv"),
    )
    speakers, noises = record["fit_speakers"], record["fit_noises"]
    assert not {*speakers, *noises} & {*scores.speaker, *scores.noise}
    assert (
        f"{record['fit_clips']} clips, from {len(speakers)} of LibriSpeech's validation speakers and {len(noises)} held"
        in page
    )
    assert "{clip} clips from {speaker} other speakers and {noise} other".format(**scores.nunique()) in page
    merits = scores.assign(merit=0.8 * scores.haspi + 0.2 * scores.hasqi).groupby("setting").merit.mean()
    assert steep.leads["merit"].mean == pytest.approx(merits["fitted"] - merits[f"alpha {steep.alpha:g}"])


def test_the_trial_scores_speakers_and_noises_that_its_search_never_heard(tmp_path, monkeypatch):
    heard = []

    def marked(weights, audiogram, pairs, settings):
        heard.extend(pair.clean.tobytes() for pair in pairs)
        return np.array([[[strengths[0], np.std(pair.noisy)] for strengths in settings] for pair in pairs])

    monkeypatch.setattr(search, "indices", marked)
    monkeypatch.setattr(trial, "indices", marked)
    speech, noise = (folder_clips(SAMPLE / role) for role in ("speech", "noise"))
    for name in ("first", "second"):
        trial.run_trial(tmp_path / name, 1, speech=speech, noise=noise, fit_clips=2, scored_clips=3, steps=())
    record, scores = (
        json.loads((tmp_path / "first/fits.json").read_text(encoding="utf-8")),
        pd.read_csv(tmp_path / "first/flat.csv"),
    )
    assert not {*record["fit_speakers"], *record["fit_noises"]} & {*scores.speaker, *scores.noise}
    assert not set(heard[:2]) & set(heard[-3:]) and scores.equals(pd.read_csv(tmp_path / "second/flat.csv"))
    outcome = trial.outcome_of(tmp_path / "first", "flat")
    assert outcome.alpha == 1 and outcome.means.haspi["alpha 0.4"] == pytest.approx(0.4) and not outcome.wins
