from pathlib import Path

from tvf.data.folders import Pair, pair_names, pair_speakers


def test_folders():
    shared = [Pair(Path(f"clean/{who}/0.wav"), Path(f"noisy/{who}/0.wav")) for who in ("ann", "bo")]
    assert list(pair_speakers(shared).values()) == ["ann", "bo"] and pair_names(shared) == ["ann/0", "bo/0"]
