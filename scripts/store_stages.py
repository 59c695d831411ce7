"""Run each stage from the committed scores, and keep what it shows in the notebook, for readers.

Give notebooks as arguments to run only those.
"""

import sys

import nbformat
from nbclient import NotebookClient

from tvf.study.runner import NOTEBOOKS, OwnKernel

for path in sys.argv[1:] or sorted(NOTEBOOKS.glob("*.ipynb")):
    notebook = nbformat.read(path, 4)
    place = 1 + ["parameters" in cell.metadata.get("tags", ()) for cell in notebook.cells].index(True)
    notebook.cells.insert(place, nbformat.v4.new_code_cell('profile, from_scores = "open", True'))
    NotebookClient(
        notebook, kernel_manager_class=OwnKernel, record_timing=False, skip_cells_with_tag="writes"
    ).execute()
    del notebook.cells[place]
    nbformat.write(notebook, path)
