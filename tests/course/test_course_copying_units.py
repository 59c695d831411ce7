from pathlib import Path

from tvf.course.student import Destination


def test_copying():
    import tempfile
    from contextlib import closing

    def hand_out(folder, text):
        with closing(Destination(folder)) as destination:
            destination.put(Path("notes.md"), text)
        return {path.name: path.read_bytes() for path in folder.glob("*.md")}

    with tempfile.TemporaryDirectory() as place:
        hand_out(folder := Path(place), b"first")
        assert hand_out(folder, b"second") == {"notes.md": b"second"}
        (folder / "notes.md").write_bytes(b"mine")
        assert hand_out(folder, b"second") == {"notes.md": b"mine"}
        assert hand_out(folder, b"third") == {"notes.md": b"mine", "notes-new.md": b"third"}
        (folder / "notes-new.md").write_bytes(b"mine too")
        assert hand_out(folder, b"fourth") == {
            "notes.md": b"mine",
            "notes-new.md": b"mine too",
            "notes-new2.md": b"fourth",
        }
