"""`tvf evaluate --binaural`."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import soundfile
from clarity.evaluator.haspi import haspi_v2_be
from clarity.evaluator.hasqi import hasqi_v2_better_ear
from clarity.utils.audiogram import Listener
from support import ROOT
from test_evaluate import evaluate  # noqa: F401

from tvf.evaluation.metrics import si_sdr
from tvf.hearing.protocols import hearing_scores

# ruff: noqa: F811

HEARING = "--binaural --metric hearing --audiogram listeners.json --listener L0001 --protocol"


def write_listener(left, right):
    entry = {
        "name": "L0001",
        "audiogram_cfs": [250, 500, 1000, 2000, 3000, 4000, 6000, 8000],
        "audiogram_levels_l": left,
        "audiogram_levels_r": right,
    }
    Path("listeners.json").write_text(json.dumps({"L0001": entry}), encoding="utf-8")
    return Listener.from_dict(entry)


@pytest.fixture
def listener(evaluate):
    return write_listener([30, 35, 45, 55, 60, 65, 70, 70], [10, 15, 20, 30, 35, 40, 45, 50])


@pytest.fixture
def scene(pair):
    """Clean and noisy sound at two ears. The talker is on the left, and the noise is on the right."""
    noisy, clean = (x[30_000:66_000].astype(float) for x in pair)
    target = np.column_stack([clean, np.roll(clean, 20) / 2])
    return target, target + np.outer(noisy - clean, [2, 3])


def by_ending(row):
    return {(column.split("_")[0], column.split("_")[-1]): value for column, value in row.values.items()}


def test_the_example_in_the_manual_gives_pyclaritys_better_ear(evaluate, listener, scene):
    page = (ROOT / "docs/evaluating.md").read_text(encoding="utf-8").split("### In front of a hearing aid")[1]
    code, command = re.findall(r"```\w+\n(.*?)```", page, re.S)[:2]
    target, noisy = (x / 2 for x in scene)
    for name, audio in (("target.wav", target), ("scene.wav", noisy)):
        soundfile.write(name, audio, 48_000, "FLOAT")
    exec(code, example := {})
    status, text, rows = evaluate({}, command.removeprefix("tvf evaluate") + " --no-align")
    assert status == 0 and "_better" in text and "warning" not in text
    aided, ours = [ear[: len(target)] for ear in example["ears"]], by_ending(rows["aided"])
    np.random.seed(0)
    for index, stock in (("haspi", haspi_v2_be), ("hasqi", hasqi_v2_better_ear)):
        assert ours[index, "better"] == pytest.approx(stock(*target.T, *aided, 48_000, listener), abs=0.002)
        assert 0.05 < ours[index, "better"] < 0.99 and abs(ours[index, "left"] - ours[index, "right"]) > 0.01


def test_each_ear_has_its_own_audiogram_and_both_have_one_gain(evaluate, listener, scene):
    target, noisy = scene
    files = {"clean/a.wav": target, "out/a.wav": noisy}
    files |= {"clean/b.wav": target, "out/b.wav": target + (noisy - target) * [4, 0.01]}
    rows = evaluate(files, f"clean out {HEARING} calibrated")[2]
    first, second = by_ending(rows["a"]), by_ending(rows["b"])
    for channel, side in enumerate(("left", "right")):
        audiogram, level = getattr(listener, f"audiogram_{side}"), np.sqrt(np.mean(target**2))
        arguments = target[:, channel], [noisy[:, channel]], audiogram, "calibrated"
        [shared], [alone] = hearing_scores(*arguments, level), hearing_scores(*arguments)
        assert {index: first[index, side] for index in shared} == pytest.approx(shared, abs=2e-4)
        assert shared != pytest.approx(alone, abs=2e-4)
    assert first["hasqi", "better"] == first["hasqi", "left"] > first["hasqi", "right"]
    assert second["hasqi", "better"] == second["hasqi", "right"] > second["hasqi", "left"]


def test_a_deaf_ear_does_not_cost_the_other_its_scores(evaluate, scene):
    write_listener([10] * 8, [120] * 8)
    code, text, rows = evaluate(dict(zip(("a.wav", "b.wav"), scene)), f"a.wav b.wav {HEARING} default")
    assert code == 1 and "right ear: the clean speech is below the threshold" in text
    assert set(by_ending(rows["b"])) == {("haspi", "left"), ("hasqi", "left"), ("delay", "ms")}


def test_channels_are_kept_apart_and_files_without_two_are_named(evaluate, pair):
    noisy, clean = pair
    opposed, quieter = np.column_stack([clean, -clean]), (noisy + clean) / 2
    both = np.column_stack([noisy, -quieter])
    cases = {
        "late": (opposed, np.pad(both, ((480, 0), (0, 0)))),
        "mono_reference": (clean, both),
        "mono": (opposed, noisy),
        "three": (opposed, both[:, [0, 1, 1]]),
        "dead": (opposed, both * [1, 0]),
    }
    files = {
        f"{side}/{name}.wav": x for name, case in cases.items() for side, x in zip(("clean", "out"), case)
    }
    code, text, rows = evaluate(files, "clean out --binaural --metric si_sdr")
    expected = {"si_sdr_left": si_sdr(clean, noisy), "si_sdr_right": si_sdr(clean, quieter)}
    assert rows["late"].values == pytest.approx(expected | {"delay_ms": 10}, abs=1e-3)
    assert rows["mono_reference"].values == pytest.approx(expected | {"delay_ms": 0}, abs=1e-3)
    assert code == 1 and "dead: right channel: the processed file is silent" in text
    for name, count in (("mono", 1), ("three", 3)):
        assert f"{name}: processed file: --binaural needs 2 channels, and it has {count}" in text


def test_averaging_draws_one_warning_even_from_the_cache(evaluate, refused, scene):
    target, noisy = scene
    files = {f"{side}/{name}.wav": x for name in "ab" for side, x in zip(("clean", "out"), scene)}
    files |= {"clean/c.wav": target[:, 0], "out/c.wav": noisy[:, 0]}
    for written in (files, {}):
        code, text, rows = evaluate(written, "clean out --metric si_sdr")
        assert code == 0 and text.count("warning") == 1 and "2 of 3 files, such as a, are averaged" in text
        assert rows["a"].values["si_sdr"] == pytest.approx(si_sdr(target.mean(1), noisy.mean(1)), abs=1e-3)
    assert "warning" not in evaluate({}, "clean/c.wav out/c.wav --metric si_sdr")[1]
    refused(
        "leave out --ear", "evaluate", "clean", "out", "--binaural", "--audiogram", "mild", "--ear", "left"
    )
