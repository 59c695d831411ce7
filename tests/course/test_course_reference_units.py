import tvf
from tvf.course.site import _as_written, _autodoc, _module_section, _packages, _tidy_code, api_markdown
from tvf.project import PROJECT


def test_reference():
    assert ".. autofunction:: tvf.denoise" in _autodoc("function", "tvf.denoise")

    assert PROJECT / "tvf/filters/rbj.py" in _packages()["tvf.filters"]

    assert "(../nbs/method/01_biquads.ipynb)" in _module_section(
        "tvf.filters", PROJECT / "tvf/filters/rbj.py"
    )

    assert "autoclass:: tvf.Stream" in api_markdown() and "api/tvf.filters.md" in api_markdown()

    assert _as_written(None, "method", "process", tvf.Stream.process) == ("(block: ArrayLike)", "np.ndarray")

    _tidy_code(None, "function", "f", None, None, lines := ["The `fmt ` chunk and `data`."])
    assert lines == ["The `fmt` chunk and `data`."]
