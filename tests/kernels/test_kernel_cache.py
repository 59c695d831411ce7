"""The cache of compiled code: what is compiled again, and that no fault of the cache reaches the user."""

import os
import subprocess
import sys

import pytest

SOURCES = {
    "__init__": "",
    "constants": "GAIN = 2.0\nUNUSED = 1\n",
    "helper": "from tvf.kernels.compiling import compiled\n@compiled\ndef offset(x):\n    return x + 1\n",
    "other": "from tvf.kernels.compiling import compiled\n@compiled\ndef unrelated(x):\n    return x - 1\n",
    "main": """
from toy import constants, other
from toy.helper import offset
from tvf.kernels.compiling import compiled
@compiled
def kernel(x, limit):
    y = constants.GAIN * offset(x)
    return y if limit is None else min(y, limit)
""",
}
PROGRAM = "from toy.main import kernel; print(kernel(1.0, {limit}), bool(kernel._cache_hits))"


class Toy:
    def __init__(self, folder):
        self.folder = folder / "toy"
        self.folder.mkdir()
        for name, source in SOURCES.items():
            (self.folder / f"{name}.py").write_text(source, encoding="utf-8")

    def edit(self, name, old, new):
        (self.folder / f"{name}.py").write_text(SOURCES[name].replace(old, new), encoding="utf-8")

    def stored(self):
        return list(self.folder.glob("__pycache__/toy.main.*"))

    def run(self, limit=None, before="", **variables):
        """The kernel's result and whether it came from the cache. What it said is left in `self.said`."""
        environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
        command = [sys.executable, "-B", "-c", before + PROGRAM.format(limit=limit)]
        done = subprocess.run(
            command,
            cwd=self.folder.parent,
            env=environment | variables,
            capture_output=True,
            text=True,
            encoding="utf-8",
        )
        assert done.returncode == 0, done.stderr
        self.said = done.stderr
        return done.stdout.strip()


@pytest.fixture
def toy(tmp_path):
    return Toy(tmp_path)


def test_a_kernel_is_compiled_again_for_what_it_draws_on_and_nothing_else(toy):
    assert toy.run() == "4.0 False"
    toy.edit("other", "x - 1", "x - 2")
    toy.edit("constants", "UNUSED = 1", "UNUSED = 2")
    assert toy.run() == "4.0 True"
    toy.edit("constants", "2.0", "3.0")
    assert toy.run() == "6.0 False"
    toy.edit("helper", "x + 1", "x + 2")
    assert toy.run() == "9.0 False"
    assert len(toy.stored()) == 1


def test_a_damaged_file_is_compiled_again(toy):
    toy.run()
    (path,) = toy.stored()
    whole = path.read_bytes()
    for damaged in (whole[: len(whole) // 2], whole[:-200] + bytes(100) + whole[-100:]):
        path.write_bytes(damaged)
        assert toy.run() == "4.0 False" and not toy.said
    assert toy.run() == "4.0 True"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on the size of files")
def test_a_failed_write_neither_stops_the_run_nor_swaps_two_signatures(toy):
    toy.run()
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)); "
    assert toy.run(limit=3.0, before=full) == "3.0 False"
    assert toy.run(limit=3.0) == "3.0 False"


def test_with_nowhere_to_write_it_says_once_what_would_help(toy):
    (blocked := toy.folder / "__pycache__").touch()
    assert toy.run(HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == "4.0 False"
    assert toy.said.count("NUMBA_CACHE_DIR") == 1


def test_the_engines_come_from_the_cache_in_a_second_process():
    program = (
        "import numpy, tvf; from tvf.runtime import paper, plus\n"
        "for model in ('paper', 'plus'): tvf.denoise(numpy.zeros(600), 48_000, model=model)\n"
        "print(bool(paper._run._cache_misses or plus._run._cache_misses))"
    )
    outputs = [
        subprocess.check_output([sys.executable, "-c", program], text=True, encoding="utf-8")
        for _ in range(2)
    ]
    assert outputs[1].strip() == "False"
