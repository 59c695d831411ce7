from pathlib import Path

from tvf.hearing.audiograms import load_audiogram


def test_audiograms():
    import tempfile

    (path := Path(tempfile.mkdtemp()) / "ears.csv").write_text(
        "kHz,Right,Left,Left bone\n1,30,20,5\n4,60,40,10", encoding="utf-8"
    )
    assert load_audiogram(str(path), ear="left")[1].levels.tolist() == [20, 40]
