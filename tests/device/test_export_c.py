import errno
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import soxr
from device_support import HERE, STRICT
from support import needs, run

import tvf
from tvf.device.cortex import DRIVER, Driver, Schedule
from tvf.device.export_c import blocked, c_files, write_together
from tvf.media.reading import read_mono
from tvf.models.architecture import RAMP

pytestmark = needs("cc", "nm")


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    """Gives the folder of a model's export, with `tvf.o` and `example` built once, under every warning."""

    @cache
    def build(model):
        folder = tmp_path_factory.mktemp("export")
        write_together(c_files(model, folder))
        build_example(folder)
        return folder

    return build


def build_example(folder):
    run("cc", *STRICT, "-c", "tvf.c", cwd=folder)
    run("cc", *STRICT, "example.c", "tvf.o", "-lm", "-o", "example", cwd=folder)


def run_example(folder, x, alpha):
    return np.frombuffer(run(folder / "example", alpha, input=x.tobytes()), np.float32)


def driver_in(folder):
    run("cc", "-I.", DRIVER, "tvf.o", "-lm", "-o", "driver", cwd=folder)
    return Driver(folder, [folder / "driver"])


@pytest.fixture
def built(model, compiled):
    def check(x, alpha):
        wanted = tvf.denoise(x, 48_000, alpha=alpha, model=model)
        np.testing.assert_allclose(run_example(compiled(model), x, alpha), wanted, atol=2e-5)

    return check


def test_a_layer_is_laid_out_in_blocks_of_24_outputs_and_then_of_8():
    row = blocked(np.arange(60).reshape(2, 30))
    assert list(row[:48]) == [*range(24), *range(30, 54)]
    assert list(row[48:]) == [*range(24, 30), 0, 0, *range(54, 60), 0, 0]


def test_the_ramp_ends_at_half_a_frame_where_the_c_stops_tuning():
    assert set(RAMP[len(RAMP) // 2 :]) == {1}


def test_the_c_equals_python_on_real_audio(built, real_pairs):
    for (noisy, _), alpha in zip(real_pairs[::20], (1, 0.5, 0)):
        built(read_mono(noisy), alpha)


def test_the_c_survives_silence_nan_and_an_offset_and_allocates_nothing(built, compiled, model, noisy):
    x = np.concatenate([np.zeros(3000, np.float32), noisy, np.zeros(48_000, np.float32)])
    x[[30_000, 40_000]] = np.nan, np.inf
    built(x, 1)
    built(noisy[:50_300] + np.float32(0.05), 0.7)
    symbols = [line.split()[-2:] for line in run("nm", compiled(model) / "tvf.o").decode().splitlines()]
    assert not [name for kind, name in symbols if kind in "bBdD" or "alloc" in name]


@pytest.mark.parametrize(("name", "rate"), [("live", 8_000), ("plus", 44_100), ("live", 192_000)])
def test_an_export_for_a_rate_equals_python_at_that_rate(tvf_command, tmp_path, noisy, name, rate):
    assert tvf_command("export-c", tmp_path, "--model", name, "--rate", rate)[0] == 0
    build_example(tmp_path)
    x = soxr.resample(noisy[:60_001], 48_000, rate) + np.float32(0.05)
    np.testing.assert_allclose(
        run_example(tmp_path, x, 0.9), tvf.denoise(x, rate, alpha=0.9, model=name), atol=2e-5
    )


@pytest.mark.parametrize(
    ("name", "rate", "cause"), [("paper", 16_000, "only at 48000 Hz"), ("plus", 44, "from 8000 to 192000")]
)
def test_a_rate_that_the_model_cannot_take_is_refused(refused, tmp_path, name, rate, cause):
    refused(cause, "export-c", tmp_path / "out", "--model", name, "--rate", rate)
    assert not (tmp_path / "out").exists()


def test_the_papers_model_in_single_precision_is_80_db_from_python(tvf_command, tmp_path, noisy):
    assert tvf_command("export-c", tmp_path, "--model", "paper", "--float")[0] == 0
    build_example(tmp_path)
    y = run_example(tmp_path, noisy, 1)
    wanted = tvf.denoise(noisy, 48_000, model="paper")
    assert np.sum((y - wanted) ** 2) < 1e-8 * np.sum(wanted**2)
    assert "#define TVF_SINGLE 1" in (tmp_path / "tvf.h").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["plus", "paper"])
def test_an_alpha_out_of_range_counts_as_the_nearest_end_and_nan_as_zero(compiled, name, noisy):
    driver = driver_in(compiled(name))
    x = noisy[: 40 * 512]
    given, meant = np.repeat([[np.nan, 7, -1, np.inf], [0, 1, 0, 1]], 10, axis=1)
    y = driver.run(x, given).sound
    np.testing.assert_array_equal(y[:5120], x[:5120])
    np.testing.assert_array_equal(y, driver.run(x, meant).sound)


@pytest.fixture(scope="module")
def live(compiled):
    return driver_in(compiled("live"))


@pytest.mark.parametrize(
    "schedule", [Schedule("tvf_sample"), *(Schedule("tvf_filter", block) for block in (1, 48, 512))], ids=str
)
def test_every_way_to_call_a_live_model_gives_the_same_sound(live, noisy, schedule):
    x, alphas = noisy[: 120 * 512], np.repeat([1, 0.3, 0.8, 0], 30)
    np.testing.assert_allclose(live.run(x, alphas, schedule).sound, live.run(x, alphas).sound, atol=1e-6)


@pytest.mark.parametrize(("late", "taken_up"), [(1, 128), (128, 128), (300, 384), (511, 512)])
def test_late_gains_are_taken_up_at_the_next_quarter_of_a_frame(live, noisy, late, taken_up):
    x, alphas = noisy[: 120 * 512], np.repeat([0, 1], [20, 100])
    y = live.run(x, alphas, Schedule("tvf_filter", 1, late)).sound
    assert 0 <= np.flatnonzero(y != x)[0] - (20 * 512 + taken_up) < 4
    prompt = live.run(x, alphas).sound
    assert np.sum((y - prompt) ** 2) < 0.5 * np.sum((x - prompt) ** 2)


TWO_MODELS = """
#include <stdio.h>
#include "near.h"
#include "Far.h"
int main(void)
{
    static near_state near;
    static Far_state far;
    float x[NEAR_FRAME], y[FAR_FRAME];
    near_init(&near), Far_init(&far);
    while (fread(x, sizeof x, 1, stdin)) {
        near_process(&near, x, y, 1), Far_process(&far, y, y, 1);
        fwrite(y, sizeof y, 1, stdout);
    }
    return !NEAR_LIVE || FAR_LIVE;
}
"""


def test_two_models_with_prefixes_run_in_one_program(tvf_command, tmp_path, noisy):
    for prefix, name in (("near_", "live"), ("Far", "paper")):
        assert tvf_command("export-c", tmp_path, "--model", name, "--prefix", prefix, "--overwrite")[0] == 0
    (tmp_path / "both.c").write_text(TWO_MODELS, encoding="utf-8")
    run("cc", *STRICT, "-c", "near.c", "Far.c", "example.c", cwd=tmp_path)
    assert b"tvf" not in run("nm", "near.o", "Far.o", "example.o", cwd=tmp_path)
    run("cc", *STRICT, "both.c", "near.o", "Far.o", "-lm", "-o", "both", cwd=tmp_path)
    x = noisy[: 80 * 512]
    wanted = tvf.denoise(tvf.denoise(x, 48_000, model="live"), 48_000, model="paper")
    y = np.frombuffer(run(tmp_path / "both", input=x.tobytes()), np.float32)
    np.testing.assert_allclose(y, wanted, atol=1e-4)


@pytest.mark.parametrize(
    ("prefix", "cause"),
    [
        *((bad, "must be a letter") for bad in ("", "2nd", "my-model", "../up", "é")),
        ("run", "run_sample"),
        ("math", "math.h"),
        ("example", "example.c"),
        ("ladspa", "ladspa.h"),
    ],
)
def test_a_prefix_that_would_not_compile_is_refused(refused, tmp_path, prefix, cause):
    refused(cause, "export-c", tmp_path / "out", "--prefix", prefix, "--ladspa")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["plus", "live", "paper"])
def test_finish_stays_inside_a_frame_whatever_the_count(compiled, name):
    run("cc", "-I.", HERE / "finish.c", "tvf.o", "-lm", "-o", "finish", cwd=compiled(name))
    assert run(compiled(name) / "finish").split() == b"512 512 512 100 0 0 0".split()


@pytest.fixture(scope="module")
def program(compiled):
    return compiled("plus") / "example"


@pytest.mark.parametrize("alpha", ["0,8", "", "high", "80", "-0.1", "nan"])
def test_the_example_refuses_an_alpha_that_it_would_misread(program, alpha):
    done = subprocess.run([program, alpha], input=bytes(400), capture_output=True)
    assert (done.returncode, done.stdout) == (1, b"")
    assert f"from 0 to 1, such as 0.8, got '{alpha}'" in done.stderr.decode()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("samples", [100, 10_000])
def test_the_example_reports_a_full_disk(program, samples):
    with open("/dev/full", "wb") as full:
        done = subprocess.run([program], input=bytes(4 * samples), stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 1
    assert b"cannot write the output" in done.stderr


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_a_file_that_exists_stops_the_whole_export_unless_it_may_be_replaced(tvf_command, refused, tmp_path):
    (tmp_path / "example.c").write_text("mine", encoding="utf-8")
    refused("example.c: exists; add --overwrite", "export-c", tmp_path)
    assert contents(tmp_path) == {"example.c": b"mine"}
    assert tvf_command("export-c", tmp_path, "--overwrite")[::2] == (0, "")
    assert contents(tmp_path) == {
        path.name: text.encode() for path, text in c_files("plus", tmp_path).items()
    }


def test_an_export_whose_last_file_cannot_be_written_changes_nothing(refused, tmp_path, monkeypatch):
    write_together(c_files("plus", tmp_path))
    before = contents(tmp_path)
    write_text = Path.write_text

    def until_the_disk_is_full(path, text, **options):
        if "int main" in text:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write_text(path, text, **options)

    monkeypatch.setattr(Path, "write_text", until_the_disk_is_full)
    refused("No space left", "export-c", tmp_path, "--model", "paper", "--overwrite")
    assert contents(tmp_path) == before


def test_a_folder_in_the_way_stops_the_whole_export(refused, tmp_path):
    (tmp_path / "tvf.c").mkdir()
    refused("is a folder", "export-c", tmp_path, "--overwrite")
    assert not contents(tmp_path)


@pytest.mark.parametrize("command", ["export-c", "export-web"])
def test_a_model_that_looks_ahead_is_neither_offered_nor_exported(tvf_command, refused, tmp_path, command):
    usage = tvf_command(command, "--help")[1]
    assert "paper" in usage and "studio" not in usage
    refused("looks ahead", command, tmp_path / "out", "--model", "studio")
    assert not (tmp_path / "out").exists()
