import numpy as np
import pytest
from conftest import needs, run

import tvf
from tvf.io.audio import read_mono

pytestmark = needs("cc", "nm")
STRICT = "-std=c99 -O2 -pedantic -Wall -Wextra -Wshadow -Wconversion -Wdouble-promotion -Wvla -Werror"


@pytest.fixture
def built(model, tvf_command, tmp_path):
    assert tvf_command("export-c", tmp_path, "--model", model)[0] == 0
    run("cc", *STRICT.split(), "-c", "tvf.c", cwd=tmp_path)
    run("cc", *STRICT.split(), "example.c", "tvf.o", "-lm", "-o", "example", cwd=tmp_path)

    def check(x, alpha):
        y = np.frombuffer(run(tmp_path / "example", alpha, input=x.tobytes()), np.float32)
        np.testing.assert_allclose(y, tvf.denoise(x, 48_000, alpha=alpha, model=model), atol=2e-5)

    return check


def test_the_c_equals_python_on_real_audio(built, real_pairs):
    for (noisy, _), alpha in zip(real_pairs[::20], (1, 0.5, 0)):
        built(read_mono(noisy), alpha)


def test_the_c_survives_silence_and_nan_and_allocates_nothing(built, noisy, tmp_path):
    x = np.concatenate([np.zeros(3000, np.float32), noisy, np.zeros(48_000, np.float32)])
    x[[30_000, 40_000]] = np.nan, np.inf
    built(x, 1)
    symbols = [line.split()[-2:] for line in run("nm", tmp_path / "tvf.o").decode().splitlines()]
    assert not [name for kind, name in symbols if kind in "bBdD" or "alloc" in name]
