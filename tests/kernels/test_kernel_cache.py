"""The cache of compiled code, in a toy package that has the real `compiling.py`."""

import ast
import os
import shutil
import subprocess
import sys
from importlib.util import resolve_name

import pytest
from support import run

from tvf.kernels.compiling import KEPT, PACKAGE, SOURCES

COMPILED = "from tvf.kernels.compiling import compiled\n@compiled\n"
TOY = {
    "__init__.py": "",
    "errors.py": "class TvfError(ValueError): pass",
    "plots.py": "UNUSED = 1",
    "filters/bands.py": "GAIN = 2.0",
    "kernels/helper.py": COMPILED + "def offset(x): return x + 1",
    "runtime/main.py": "from tvf.filters.bands import GAIN\nfrom tvf.kernels.helper import offset\n"
    + COMPILED
    + "def kernel(x): return GAIN * offset(x)",
}
PROGRAM = "from tvf.runtime.main import kernel; print(kernel(1.0), bool(kernel.stats.cache_hits))"


class Toy:
    def __init__(self, folder):
        self.root = folder / "tvf"
        self.place = self.root / "__pycache__" / "tvf-kernels"
        for name, source in TOY.items():
            (self.root / name).parent.mkdir(parents=True, exist_ok=True)
            (self.root / name).write_text(source, encoding="utf-8")
        shutil.copy(PACKAGE / "kernels/compiling.py", self.root / "kernels")

    def edit(self, name, old, new):
        (self.root / name).write_text(TOY[name].replace(old, new), encoding="utf-8")

    def run(self, program=PROGRAM, **variables):
        """What the program prints. Its last line of errors is left in `self.said`."""
        environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
        command = [sys.executable, "-B", "-c", program]
        options = {"cwd": self.root.parent, "env": environment | variables, "encoding": "utf-8"}
        done = subprocess.run(command, capture_output=True, **options)
        self.said = done.stderr.strip().split("\n")[-1]
        return done.stdout.strip()


@pytest.fixture
def toy(tmp_path):
    return Toy(tmp_path)


def test_a_change_in_another_source_is_compiled_and_old_folders_go(toy):
    for age in range(KEPT):
        (toy.place / str(age)).mkdir(parents=True)
        os.utime(toy.place / str(age), (age, age))
    assert toy.run() == "4.0 False"
    toy.edit("plots.py", "1", "2")
    assert toy.run() == "4.0 True"
    toy.edit("filters/bands.py", "2.0", "3.0")
    assert toy.run() == "6.0 False"
    toy.edit("kernels/helper.py", "x + 1", "x + 2")
    assert toy.run() == "9.0 False"
    left = {folder.name for folder in toy.place.iterdir()}
    assert len(left) == KEPT and str(KEPT - 1) in left and "0" not in left


def test_a_file_of_another_signature_is_not_run_and_a_damaged_one_names_the_folder(toy):
    toy.run(PROGRAM + "; kernel(1)")
    (folder,) = toy.place.iterdir()
    for_floats, for_integers = sorted(folder.rglob("main.*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert toy.run() == "4.0 False"
    for path in folder.rglob("main.*"):
        path.unlink()
    for path in folder.rglob("helper.*.nbc"):  # which is met while its caller is being compiled
        path.write_bytes(path.read_bytes()[:500])
    assert not toy.run()
    assert toy.said.endswith(f"TvfError: the cache of compiled code is damaged; delete the folder {folder}")


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of files, and moves the user's cache")
def test_it_runs_with_a_read_only_install_a_full_disk_or_nowhere_to_write(toy, tmp_path):
    (blocked := toy.root / "__pycache__").touch()
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)); "
    assert toy.run(full + PROGRAM, XDG_CACHE_HOME=str(tmp_path / "cache")) == "4.0 False" and not toy.said
    assert (tmp_path / "cache/numba/tvf-kernels").is_dir()
    assert toy.run(XDG_CACHE_HOME=str(blocked)) == "4.0 False" and "NUMBA_CACHE_DIR" in toy.said


def test_the_users_choice_of_place_is_kept_for_us_and_for_other_libraries(toy, tmp_path):
    chosen = tmp_path / "chosen"
    program = "import numba, tvf.runtime.main; print(numba.config.CACHE_DIR)"
    assert toy.run(program, NUMBA_CACHE_DIR=str(chosen)) == str(chosen)
    assert (chosen / "tvf-kernels").is_dir() and not toy.place.exists()


def test_the_engines_come_from_the_cache_in_a_second_process():
    program = (
        "import numpy, tvf; from tvf.runtime import paper, plus\n"
        "for model in ('paper', 'plus'): tvf.denoise(numpy.zeros(600), 48_000, model=model)\n"
        "print(bool(paper._run.stats.cache_misses or plus._run.stats.cache_misses))"
    )
    exec(program, {})
    assert run(sys.executable, "-c", program).strip() == b"False"


def names_in(node):
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


def draws_on(path, names):
    """The modules of the package from which these names of a module get their values, and that module."""
    found, package = {path}, ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in reversed(ast.parse(path.read_bytes()).body * 2):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            home = PACKAGE.parent.joinpath(*module.split("."))
            for alias in node.names:
                if module.startswith("tvf") and (alias.asname or alias.name) in names:
                    whole = home / f"{alias.name}.py"
                    found |= {whole} if whole.exists() else draws_on(home.with_suffix(".py"), {alias.name})
        elif isinstance(node, ast.FunctionDef) and node.name in names:
            names = names.union(*map(names_in, node.body))
        elif isinstance(node, ast.Assign) and names & set().union(*map(names_in, node.targets)):
            names = names | names_in(node.value)
    return found


def test_the_digest_covers_every_kernel_and_all_that_it_draws_on():
    needed = set()
    for path in PACKAGE.rglob("*.py"):
        functions = [node for node in ast.parse(path.read_bytes()).body if isinstance(node, ast.FunctionDef)]
        marked = {"compiled", "inlined"}.intersection
        if kernels := {
            each.name for each in functions if any(map(marked, map(names_in, each.decorator_list)))
        }:
            needed |= draws_on(path, kernels)
    assert PACKAGE / "filters/bands.py" in needed
    assert needed <= set(SOURCES)
