from pathlib import Path

from tvf.device.web import _model, export_web


def test_web():
    assert [_model(name)["live"] for name in ("plus", "live")] == [False, True]

    from tempfile import TemporaryDirectory

    with TemporaryDirectory() as folder:
        page = export_web(Path(folder), "live").read_text(encoding="utf-8")
    assert '"chosen": 1' in page and "class Denoiser" in page
