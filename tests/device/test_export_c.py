import errno
import subprocess
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, needs, run

import tvf
from tvf.device.cortex import Schedule, build_for_host, run_on_host
from tvf.device.export_c import export_c
from tvf.media.reading import read_mono

pytestmark = needs("cc", "nm")
STRICT = "-std=c99 -O2 -pedantic -Wall -Wextra -Wshadow -Wconversion -Wdouble-promotion -Wvla -Werror"


def example(folder, tvf_command, *options):
    """Export as a user would, and give a function that runs the example."""
    assert tvf_command("export-c", folder, *options)[0] == 0
    run("cc", *STRICT.split(), "-c", "tvf.c", cwd=folder)
    run("cc", *STRICT.split(), "example.c", "tvf.o", "-lm", "-o", "example", cwd=folder)
    return lambda x, alpha: np.frombuffer(run(folder / "example", alpha, input=x.tobytes()), np.float32)


@pytest.fixture
def built(model, tvf_command, tmp_path):
    denoise = example(tmp_path, tvf_command, "--model", model)

    def check(x, alpha):
        np.testing.assert_allclose(
            denoise(x, alpha), tvf.denoise(x, 48_000, alpha=alpha, model=model), atol=2e-5
        )

    return check


def test_the_c_equals_python_on_real_audio(built, real_pairs):
    for (noisy, _), alpha in zip(real_pairs[::20], (1, 0.5, 0)):
        built(read_mono(noisy), alpha)


def test_the_c_survives_silence_nan_and_an_offset_and_allocates_nothing(built, noisy, tmp_path):
    x = np.concatenate([np.zeros(3000, np.float32), noisy, np.zeros(48_000, np.float32)])
    x[[30_000, 40_000]] = np.nan, np.inf
    built(x, 1)
    built(noisy[:50_300] + np.float32(0.05), 0.7)
    symbols = [line.split()[-2:] for line in run("nm", tmp_path / "tvf.o").decode().splitlines()]
    assert not [name for kind, name in symbols if kind in "bBdD" or "alloc" in name]


def test_the_papers_model_in_single_precision_is_80_db_from_python(tvf_command, tmp_path, noisy):
    y = example(tmp_path, tvf_command, "--model", "paper", "--float")(noisy, 1)
    wanted = tvf.denoise(noisy, 48_000, model="paper")
    assert np.sum((y - wanted) ** 2) < 1e-8 * np.sum(wanted**2)
    assert "#define TVF_SINGLE 1" in (tmp_path / "tvf.h").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["plus", "paper"])
def test_an_alpha_out_of_range_counts_as_the_nearest_end_and_nan_as_zero(name, noisy):
    x = noisy[: 40 * 512]
    given, meant = np.repeat([[np.nan, 7, -1, np.inf], [0, 1, 0, 1]], 10, axis=1)
    y = run_on_host(name, x, given)
    np.testing.assert_array_equal(y[:5120], x[:5120])
    np.testing.assert_array_equal(y, run_on_host(name, x, meant))


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    return build_for_host("live", tmp_path_factory.mktemp("live"))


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
        assert tvf_command("export-c", tmp_path, "--model", name, "--prefix", prefix)[::2] == (0, "")
    (tmp_path / "both.c").write_text(TWO_MODELS, encoding="utf-8")
    run("cc", *STRICT.split(), "-c", "near.c", "Far.c", "example.c", cwd=tmp_path)
    assert b"tvf" not in run("nm", "near.o", "Far.o", "example.o", cwd=tmp_path)
    run("cc", *STRICT.split(), "both.c", "near.o", "Far.o", "-lm", "-o", "both", cwd=tmp_path)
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
def test_finish_stays_inside_a_frame_whatever_the_count(tvf_command, tmp_path, name):
    assert tvf_command("export-c", tmp_path, "--model", name)[0] == 0
    run("cc", "-I.", ROOT / "tests/finish.c", "tvf.c", "-lm", "-o", "finish", cwd=tmp_path)
    assert run(tmp_path / "finish").split() == b"512 512 512 100 0 0 0".split()


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    export_c("plus", folder)
    run("cc", "example.c", "tvf.c", "-lm", "-o", "example", cwd=folder)
    return folder / "example"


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


def test_an_edited_file_is_kept_and_an_earlier_export_is_replaced(tvf_command, tmp_path):
    example, header = tmp_path / "example.c", tmp_path / "tvf.h"
    tvf_command("export-c", tmp_path)
    header.write_bytes(header.read_bytes().replace(b"\n", b"\r\n"))  # as Git does on Windows
    assert tvf_command("export-c", tmp_path, "--model", "paper")[::2] == (0, "")
    fresh = contents(tmp_path)
    assert sorted(fresh) == ["example.c", "tvf.c", "tvf.h"]
    edits = {
        "example.c.original": fresh["example.c"].replace(b'"1"', b'"0.5"'),
        "example.c.original-2": fresh["example.c"] + b"/* caf\xe9 */\n",
    }
    for name, edited in edits.items():
        example.write_bytes(edited)
        code, _, error = tvf_command("export-c", tmp_path, "--model", "paper")
        assert code == 0
        assert error.endswith(f"kept as {name}\n")
    assert contents(tmp_path) == fresh | edits


@pytest.mark.parametrize("step", ["write_text", "replace"])
def test_an_export_that_fails_half_way_changes_nothing(refused, tmp_path, monkeypatch, step):
    export_c("plus", tmp_path)
    (tmp_path / "example.c").write_text("mine", encoding="utf-8")
    before, works = contents(tmp_path), getattr(Path, step)
    for failing in range({"write_text": 5, "replace": 8}[step]):

        def sometimes(*arguments, calls=count(), failing=failing, **options):  # noqa: B008
            if next(calls) == failing:
                raise OSError(errno.ENOSPC, "No space left on device")
            return works(*arguments, **options)

        with monkeypatch.context() as patch:
            patch.setattr(Path, step, sometimes)
            refused("No space left", "export-c", tmp_path, "--model", "paper", "--ladspa")
        assert contents(tmp_path) == before


def test_a_folder_in_the_way_stops_the_whole_export(refused, tmp_path):
    (tmp_path / "tvf.c").mkdir()
    refused("is a folder", "export-c", tmp_path)
    assert not contents(tmp_path)
