from contextlib import suppress
from pathlib import Path

from tvf.files import atomic, write_text


def test_files():
    import tempfile

    write_text(path := Path(tempfile.mkdtemp()) / "note", "old")
    with suppress(KeyError), atomic(path) as temporary:
        temporary.write_text("half of the new", encoding="utf-8")
        raise KeyError
    assert [file.read_text(encoding="utf-8") for file in path.parent.iterdir()] == ["old"]
