"""Retraining DeepFilterNet3: the pipe and the record with a stand-in, and the official package where it is here."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from tvf.data.testsets import load_tests
from tvf.evaluation.measures import SI_SDR
from tvf.evaluation.metrics import si_sdr
from tvf.evaluation.scoring import score
from tvf.study import retraining
from tvf.study.runs import corpus_of
from tvf.study.settings import load_profile
from tvf.study.verification import check_scores

STAND_IN = """
import json, sys, numpy as np
from pathlib import Path
from tvf.study.retraining_worker import mixtures, receive
folder = Path(sys.argv[2])
if sys.argv[1] == "train":
    heard = np.concatenate(list(mixtures("train", range(int(sys.argv[3])), 3)), axis=1)
if sys.argv[1] == "train" and sys.argv[5] == "0":
    np.save(folder / "heard.npy", heard)
    (folder / "best.pt").write_bytes(b"weights")
    told = {"curve": [[1, 2.0, 3.0]], "cpu_seconds": 1, "torch": "", "deepfilternet": ""}
    (folder / "finished.json").write_text(json.dumps(told))
while sys.argv[1] == "enhance" and (audio := receive()) is not None:
    sys.stdout.buffer.write((audio / 2).tobytes())
    sys.stdout.buffer.flush()
"""


def tiny(steps):
    corpus_of.cache_clear()
    profile = load_profile("quick")
    recipe = replace(profile.recipes["paper"], batch=4, steps=steps, validation_clips=2)
    return replace(profile, recipes={"paper": recipe}, retrain=True)


def test_it_hears_the_papers_examples_and_its_scores_outlive_its_weights(tmp_path, monkeypatch):
    monkeypatch.setenv("TVF_DEEPFILTERNET_PYTHON", str(tmp_path / "absent"))
    job = retraining.Retraining(profile := tiny(2), tmp_path)
    assert "make deepfilternet" in job.ensure() and job.system() is None

    (tmp_path / "worker.py").write_text(STAND_IN, encoding="utf-8")
    monkeypatch.setattr(retraining, "WORKER", tmp_path / "worker.py")
    monkeypatch.setenv("TVF_DEEPFILTERNET_PYTHON", sys.executable)
    assert [job.ensure(), job.ensure()] == ["trained", "up to date"]
    examples = profile.recipes["paper"].mixer(job.run.corpus.train, 0).batch(range(8))
    assert np.array_equal(np.load(job.folder / "heard.npy"), examples)

    first, second = load_tests("sample")["standard"][:2]
    assert score([(first, [(job.system(), SI_SDR)])], tmp_path / "scores", 1) == 1
    (job.folder / "best.pt").unlink()
    requested = [(job.system(), SI_SDR)]
    assert job.system().absent and score([(first, requested)], tmp_path / "scores", 1) == 0
    assert check_scores(first, requested, tmp_path / "scores") == []
    with pytest.raises(FileNotFoundError, match="to train again"):
        score([(second, requested)], tmp_path / "scores", 1)
    assert retraining.Retraining(tiny(3), tmp_path).system() is None


@pytest.mark.long
@pytest.mark.skipif(
    retraining.worker_python() is None, reason="needs the official package: make deepfilternet"
)
def test_the_official_model_learns_and_its_output_is_aligned(tmp_path, pair):
    job = retraining.Retraining(tiny(60), tmp_path)
    assert job.ensure() == "trained"
    curve = json.loads(job.path.read_text(encoding="utf-8"))["curve"]
    assert len(curve) == job.epochs > 1 and curve[-1][1] < curve[0][1]
    # So early in training only the treble, which gets a plain gain, still has the input's waveform.
    treble = butter(8, 6_000, "high", fs=48_000, output="sos")
    before, after = (sosfilt(treble, audio) for audio in (pair[0], job.system().process(pair[0])))
    assert si_sdr(before, after) > si_sdr(before, np.roll(after, 480)) + 10


def test_only_the_number_of_epochs_departs_from_the_official_settings():
    text = retraining.official_settings(12)
    assert "max_epochs = 12\n" in text and "model = deepfilternet3" in text
