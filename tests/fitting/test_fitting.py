"""`tvf fit`. The search runs on a clip or two, with one step."""

import json
from dataclasses import replace
from functools import cache, partial

import nbformat
import numpy as np
import pytest
import soundfile
from safetensors import safe_open
from support import ROOT

import tvf
from tvf.data import testsets
from tvf.data.folders import folder_clips
from tvf.data.pools import rms
from tvf.data.sample import SAMPLE
from tvf.fitting import clips, search, strengths
from tvf.fitting.strengths import ANCHORS_HZ, denoised, with_strengths
from tvf.hearing.audiograms import STANDARD
from tvf.models.weights import read_weights, tensor_digest
from tvf.runtime.action import AXIS_HZ, action_of


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(search, "fit_listener", partial(search.fit_listener, steps=()))
    monkeypatch.setattr(clips, "_opening", cache(clips._opening))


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
    assert f"best single alpha, {fitted.architecture.strengths[-1]:g}, in every band" in printed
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


def test_the_sample_gives_different_clips_at_each_ratio():
    sides = clips.fitting_clips(count=3)
    ratios_db = [20 * np.log10(rms(clean) / rms(noisy - clean)) for clean, noisy in sides.check]
    assert np.allclose(ratios_db, clips.FIT_SNRS_DB, atol=0.01)
    assert len({pair.clean.tobytes() for pair in sides.search + sides.check}) == 6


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
        ("cannot be fitted", "--model", "paper"),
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
    ("leads", "recorded", "wins"),
    [
        ([0.03, 0.02, 0.04], True, True),
        ([0.03, 0.02, 0.04], False, False),
        ([0.005, 0.006, 0.007], True, False),
        ([0.2, -0.1, 0.02], True, False),
    ],
)
def test_the_file_holds_the_winner(monkeypatch, tvf_command, tmp_path, leads, recorded, wins):
    top = (1.0, 0.8, 0.4, 0.2)

    def hill(weights, audiogram, pairs, settings):
        scores = np.zeros((len(leads), len(settings), 2))
        if settings[:2] == [(0,) * 4, (1,) * 4]:  # the check
            scores[:, -1] = np.array(leads)[:, None]
            return scores
        return scores - np.square(np.subtract(settings, top)).sum(axis=1)[:, None]

    figures = []
    monkeypatch.setattr(search, "indices", hill)
    monkeypatch.setattr(search, "save_figure", lambda figure, path: figures.append(figure))
    folders = ("--speech", SAMPLE / "speech", "--noise", SAMPLE / "noise") if recorded else ()
    code, printed, _ = tvf_command("fit", "mild", out := tmp_path / "out.safetensors", "--clips", 2, *folders)
    winner = with_strengths(read_weights("plus"), top if wins else (0.6,) * 4)
    assert code == 0 and read_weights(out).architecture == winner.architecture
    assert ("winner is the fitted" in printed) == wins and f"{np.mean(leads):+.3f} (" in printed
    assert tuple(figures[0].axes[0].lines[0].get_ydata()[1:-1]) == top


def run_trial(**parameters):
    """The variables that the trial's notebook leaves."""
    names = {}
    for cell in nbformat.read(ROOT / "nbs/reproduce/7_fitting_trial.ipynb", 4).cells:
        if cell.cell_type == "code":
            exec(cell.source, names)
            names |= parameters
    return names


def test_the_manual_gives_the_stored_result_of_the_trial():
    assert run_trial()["result"] in (ROOT / "docs/fitting.md").read_text(encoding="utf-8")


def test_a_rerun_of_the_trial_repeats_and_scores_what_its_search_never_heard(tmp_path, monkeypatch):
    heard = []

    def marked(weights, audiogram, pairs, settings):
        heard.extend(pair.clean.tobytes() for pair in pairs)
        return np.array([[[setting[0], np.std(pair.noisy)] for setting in settings] for pair in pairs])

    monkeypatch.setattr(search, "indices", marked)
    monkeypatch.setattr(strengths, "indices", marked)
    monkeypatch.setattr(testsets, "unseen_clips", lambda entries, role: folder_clips(SAMPLE / role))
    first, second = (run_trial(out=tmp_path / name, fit_clips=2, scored_clips=3) for name in "ab")
    assert not set(heard[:2]) & set(heard[-3:]) and first["stored"]["flat"].equals(second["stored"]["flat"])
    assert (first["flat"]["Best single alpha"], first["flat"]["**Does fitting win?**"]) == ("1", "No")
