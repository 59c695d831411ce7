"""Each notebook can set itself up where it is hosted."""

import runpy
import shutil
from types import SimpleNamespace

import pytest
from IPython.core.inputtransformer2 import TransformerManager
from support import ROOT

from tvf.errors import TvfError

script = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts/refresh_notebooks.py")))


def test_every_notebook_has_its_set_up_cell():
    assert not script.stale(), "run: make export"


def test_the_badges_and_colabs_address_follow_the_one_setting(tmp_path):
    (tmp_path / "nbs").mkdir()
    shutil.copy(ROOT / "nbs/index.ipynb", index := tmp_path / "nbs")
    for address, links in (("https://github.com/a/b.git", 3), ("", 0)):
        (tmp_path / "pyproject.toml").write_text(
            f'[project.urls]\nRepository = "{address}"', encoding="utf-8"
        )
        script.refresh(tmp_path)
        assert (index / "index.ipynb").read_text(encoding="utf-8").count("/a/b") == links
    with pytest.raises(TvfError, match="OWNER/NAME"):
        script.badges("git@example.org:a/b", "nbs/index.ipynb")


@pytest.mark.parametrize(
    ("module", "installs"),
    [
        ("ipykernel.zmqshell", []),
        ("google.colab._shell", [("pip", 'install --quiet "tvf[reproduce] @ git+https://github.com/a/b"')]),
    ],
)
def test_the_set_up_cell_installs_only_on_colab(module, installs):
    magics = []
    shell = type("Shell", (), {"__module__": module, "run_line_magic": lambda _, *call: magics.append(call)})
    code = TransformerManager().transform_cell(script.setup_code("https://github.com/a/b"))
    exec(code, {"get_ipython": shell})
    assert magics == installs
