"""Export the chapters and the appendices into `tvf`. Run from the top of a clone.

This calls nbdev's exporter for each notebook. `nbdev-export` itself would also rewrite `tvf/__init__.py`, and
would append to a module named by `#| export package.module` where we want it written anew.

A notebook's own module takes its docstring from the line under the title. A further module takes the one-line
string with which its first cell begins.
"""

import re
from pathlib import Path
from typing import Any

from fastcore.nbio import mk_cell
from nbdev.export import nb_export
from nbdev.maker import ModuleMaker


class NewModule(ModuleMaker):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options | {"is_new": True})

    def make(self, cells: list[Any], all_cells: Any = None, lib_path: Any = None) -> None:
        if cells[0].source.startswith('"""'):
            _, docstring, code = cells[0].source.split('"""', 2)
            cells[0].set_source(code.lstrip())
            cells = [mk_cell(f"# Title\n> {docstring}", "markdown"), *cells]
        super().make(cells, all_cells, lib_path)
        text = self.fname.read_text(encoding="utf-8")
        if "\n_all_ = " not in text:  # nbdev's `__all__` would only repeat every name that the module defines
            text = re.sub(r"# %% auto #0\n__all__ = \[.*?\]\n\n", "", text, count=1, flags=re.DOTALL)
            self.fname.write_text(text, encoding="utf-8")


for notebook in sorted(Path("nbs").rglob("*.ipynb")):
    if ".ipynb_checkpoints" not in notebook.parts:
        nb_export(notebook, mod_maker=NewModule)
