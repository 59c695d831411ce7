"""Export the chapters and the appendices into `tvf`. Run from the top of a clone.

This calls nbdev's exporter for each notebook. `nbdev-export` itself would also rewrite `tvf/__init__.py`, and
would append to a module named by `#| export package.module` where we want it written anew.
"""

from pathlib import Path
from typing import Any

from nbdev.export import nb_export
from nbdev.maker import ModuleMaker


def new_module(**options: Any) -> ModuleMaker:
    return ModuleMaker(**options | {"is_new": True})


for notebook in sorted(Path("nbs").rglob("*.ipynb")):
    if ".ipynb_checkpoints" not in notebook.parts:
        nb_export(notebook, mod_maker=new_module)
