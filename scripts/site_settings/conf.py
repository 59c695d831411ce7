"""Sphinx's settings for the pages that `build_site.py` gathers."""

from pathlib import Path

project = "tvf"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",  # or MathJax would come from another host
]

nb_execution_mode = "off"
nb_merge_streams = True
nb_render_markdown_format = "myst"
myst_enable_extensions = ["colon_fence", "dollarmath", "html_image"]
myst_heading_anchors = 4
smartquotes = False

default_role = "literal"  # a docstring puts code between single backticks
autodoc_default_options = {"members": True, "member-order": "bysource"}
napoleon_use_ivar = True  # or a property that is listed under Attributes is described twice
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # with every alias spelt out, NumPy's ArrayLike alone takes three lines
python_maximum_signature_line_length = 90

html_title = "tvf"
html_theme = "sphinx_book_theme"
html_theme_options = {
    "use_download_button": False,
    "footer_content_items": [],
    "max_navbar_depth": 2,
    "navbar_persistent": [],
}
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_search_scorer = str(Path(__file__).with_name("scorer.js"))
html_show_search_summary = False  # a browser would not fetch the excerpts from a disk
