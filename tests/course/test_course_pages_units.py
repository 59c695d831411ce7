import re

from nbformat.v4 import new_output

from tvf.course.site import HOW_TO_RUN, _still, page_notebook
from tvf.course.student import MARK


def test_pages():
    widget = new_output("display_data", {"application/vnd.jupyter.widget-view+json": {}})
    assert "running notebook" in _still(widget).data["text/markdown"]

    from tvf.project import PROJECT

    text = "\n".join(cell.source for cell in page_notebook(PROJECT / "nbs/method/05_stability.ipynb").cells)
    assert MARK in text and HOW_TO_RUN in text and "#|" not in text and "COLAB" not in text
    assert MARK not in re.sub(r"<details>.*?</details>", "", text, flags=re.DOTALL)
