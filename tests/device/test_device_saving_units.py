from pathlib import Path

from tvf.device.export_c import save_export


def test_saving():
    from tempfile import TemporaryDirectory

    with TemporaryDirectory() as folder:
        notes, path = [], Path(folder, "example.c")
        save_export({path: "int first;\n"}, notes.append)
        save_export({path: "int second;\n"}, notes.append)
        assert not notes
        path.write_text(path.read_text(encoding="utf-8").replace("second", "mine"), encoding="utf-8")
        save_export({path: "int third;\n"}, notes.append)
        assert (
            "int mine;" in Path(folder, "example.c.original").read_text(encoding="utf-8") and len(notes) == 1
        )
