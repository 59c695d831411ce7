"""The exported C on the emulated Cortex-M4F. Its counts are of instructions, and do not depend on the host's speed."""

import re
import sys

import numpy as np
import pytest
import soxr
from device_support import HERE
from support import run

import tvf
from tvf.device import cortex
from tvf.device.cortex import Schedule, build_for_host
from tvf.errors import TvfError

MISSING = cortex.missing_packages()
on_the_board = pytest.mark.skipif(bool(MISSING), reason=f"not installed: {', '.join(MISSING)}")


@on_the_board
@pytest.mark.parametrize(
    ("name", "rate", "budget"), [("plus", 16_000, 20e6), ("live", 48_000, 32e6), ("paper", 48_000, 36e6)]
)
def test_the_board_equals_python_within_its_budget_and_with_no_double(name, rate, budget, noisy, tmp_path):
    board = cortex.build_for_board(name, tmp_path, single=True, rate=rate)
    x = soxr.resample(noisy, 48_000, rate)
    frames = x[: len(x) // board.frame * board.frame].reshape(-1, board.frame)
    alphas = np.resize(np.repeat([1, 0.4, 0, 0.8], 80), len(frames))
    result = board.run(frames.ravel(), alphas)

    stream, wanted = tvf.Stream(model=name, sample_rate=rate), []
    for frame, stream.alpha in zip(frames, alphas):
        wanted.append(stream.process(frame))
    np.testing.assert_allclose(result.sound, np.concatenate(wanted), atol=2e-5)

    assert 11e6 < result.frames["instructions"].mean() * rate / board.frame <= budget  # more than its MACs
    linked = run("arm-none-eabi-nm", "--undefined-only", tmp_path / "tvf.o").decode()
    assert "logf" in linked
    assert not re.findall(r"__aeabi_(?:d\w+|\w+2d)\b|\b(?:exp|log|tan|pow)\b", linked)


@on_the_board
def test_the_counter_counts_instructions(tmp_path, monkeypatch):
    known_loop = {
        tmp_path / "tvf.h": "#define TVF_FRAME 512\n#define TVF_EARS 1\ntypedef int tvf_state;\n"
        "void tvf_init(int *);\nvoid tvf_process(int *, float *, float *, float);\n",
        tmp_path / "tvf.c": "void tvf_init(int *state) {}\n"
        "void tvf_process(int *state, float *in, float *out, float alpha) {\n"
        "volatile char room[3000]; int n = 50000; room[0] = 1;"
        '__asm__ volatile("1: subs %0, #1; bne 1b" : "+r"(n)); }',
    }
    monkeypatch.setattr(cortex, "c_files", lambda *_, rate: known_loop)
    result = cortex.build_for_board("plus", tmp_path).run(np.zeros(1024))
    np.testing.assert_allclose(result.frames["instructions"], 100_000, atol=80)
    assert 3000 <= result.stack < 3100


@on_the_board
def test_an_interrupt_may_preempt_the_controller(noisy, tmp_path):
    x = noisy[24_000:][: 48 * 512]
    result = cortex.build_for_board("live", tmp_path, main=HERE / "firmware.c").run(x, 0.9)
    assert result.frames["control"][1:].min() >= 2  # here, the interrupts that came during each run
    in_turns = build_for_host("live", tmp_path / "host").run(x, 0.9, Schedule("tvf_filter", 16, late=64))
    np.testing.assert_allclose(result.sound[1024:], in_turns.sound[1024:], atol=2e-5)


@on_the_board
def test_the_bench_prints_every_figure(tvf_command):
    code, printed, _ = tvf_command("bench", "device", "--model", "live")
    figures, slower = (
        {name: float(value) for name, value in re.findall(r"^  (.+?)  +([\d.]+)", part, re.MULTILINE)}
        for part in printed.split("at 16 kHz")
    )
    assert slower["tvf_process"] < 20 < figures["tvf_process"]
    assert code == 0
    assert "not cycles" in printed
    assert figures["tvf_process"] < figures["tvf_sample"] <= 40
    assert (
        figures["tvf_filter, worst sample"]
        < 2
        < 100
        < figures["tvf_control, worst call"]
        < figures["its worst frame"]
    )
    assert 60 < figures["flash"] < 128
    assert 4 < figures["RAM"] < 16
    assert 4 < figures["stack"] < 10


def test_the_bench_names_the_missing_packages(refused, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    refused("apt install gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm", "bench", "device")


def test_a_program_that_fails_is_reported_by_the_line_that_names_the_cause():
    with pytest.raises(TvfError, match="failed: error: no room$"):
        cortex.call(sys.executable, "-c", r"raise SystemExit('In function main:\nerror: no room')")


def test_the_papers_model_is_reported_both_ways_and_without_the_live_rows(monkeypatch):
    def measure(model, single, rate):
        return cortex.DeviceCost(30e6 if single else 900e6, 350_000, 110_000, 9_000, 7_000, "gcc")

    monkeypatch.setattr(cortex, "measure", measure)
    lines = list(cortex.report("paper"))
    assert len(lines) == 13 and "with --float" not in lines[0] and "with --float" in lines[6]
    assert [lines[row].split()[:2] for row in (7, 1)] == [["tvf_process", "30.0"], ["tvf_process", "900.0"]]
