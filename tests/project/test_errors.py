import pytest

from tvf.errors import EXTRAS, TvfError, naming, require, suggestion


def test_the_innermost_place_is_named():
    with pytest.raises(TvfError, match="^a.wav: holds no samples$"), naming("folder"), naming("a.wav"):
        raise TvfError("holds no samples")


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(EXTRAS, "plot", ("absent",))
    with pytest.raises(TvfError, match=r'absent is not .* install ".\[plot\]"'):
        require("plot")


def test_a_misspelt_name_gets_the_nearest_or_all():
    assert suggestion("stpes", ["steps", "seed"]) == "did you mean 'steps'?"
    assert suggestion("colour", ["steps", "seed"]) == "choose from seed, steps"
    assert suggestion("open", []) == "none is defined"
