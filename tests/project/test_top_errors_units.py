from tvf.errors import EXTRAS, PathError, TvfError, naming, require, suggestion


def test_errors():
    assert str(PathError("a.wav", "holds no samples")) == "a.wav: holds no samples"

    try:
        with naming("folder"), naming("a.wav"):
            raise TvfError("holds no samples")
    except TvfError as error:
        message = str(error)
    assert message == "a.wav: holds no samples"

    from unittest.mock import patch

    from fastcore.test import ExceptionExpected

    with (
        patch.dict(EXTRAS, plot=("absent",)),
        ExceptionExpected(TvfError, r'absent is not .* install ".\[plot\]"'),
    ):
        require("plot")

    assert suggestion("stpes", ["steps", "seed"]) == "did you mean 'steps'?"
    assert suggestion("colour", ["steps", "seed"]) == "choose from seed, steps"
    assert suggestion("open", []) == "none is defined"
