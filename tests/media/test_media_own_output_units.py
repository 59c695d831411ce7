from pathlib import Path

from tvf.media.own_output import BLANK, seal, set_aside


def test_own_output():
    import tempfile

    (path := Path(tempfile.mkdtemp()) / "a.wav").write_bytes(bytes(200) + BLANK + b"sound")
    seal(path)
    assert set_aside(path) is None
    path.write_bytes(path.read_bytes() + b", edited")
    assert set_aside(path).name == "a.original.wav"
