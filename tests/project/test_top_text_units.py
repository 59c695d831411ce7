import json
from pathlib import Path

from tvf.errors import TvfError
from tvf.files import parse_json, read_text


def test_text():
    import tempfile

    (path := Path(tempfile.mkdtemp()) / "text").write_bytes("a\r\n−5".encode("utf-16"))
    assert read_text(path) == "a\n-5"

    from fastcore.test import ExceptionExpected

    assert parse_json(json.dumps({"a": ['"' + "[" * 99]})) == {"a": ['"' + "[" * 99]}
    with ExceptionExpected(TvfError, "the limit is 32 levels"):
        parse_json("[" * 33 + "]" * 33)
