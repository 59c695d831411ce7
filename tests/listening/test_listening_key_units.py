from pathlib import Path

from tvf.listening.prepare import Key, Stimulus, Trial, read_key, write_key


def test_key():
    import tempfile

    trial = Trial("clip", {"s1": Stimulus("plus", "s1.wav", 0.0, {"pesq": 2.5})})
    key, folder = Key("tvf-1", 0, ["plus"], trial, {"trial01": trial}, False, 0.0), Path(tempfile.mkdtemp())
    write_key(key, folder / "key.json")
    assert read_key(folder) == key
