from pathlib import Path

from tvf.course.exercises import NotYet
from tvf.course.hidden_checks import SEALED, check_exercise, seal


def test_hidden_checks():
    import contextlib
    import tempfile

    import pytest

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        seal({"sums": ["secret = 4; assert total == secret"]}, Path())
        with pytest.raises(NotYet, match="'total' is not defined. Run the cells above"):
            check_exercise("sums", 1)
        total = 2 + 2  # noqa: F841
        check_exercise("sums", 1)
        assert "secret" not in globals() and b"assert" not in Path(SEALED).read_bytes()
