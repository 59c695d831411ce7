"""The word error rate, with a real recogniser."""

import numpy as np
import pytest
import soundfile

from tvf.evaluation.measures import chosen_measures, recogniser
from tvf.evaluation.scores import read_scores
from tvf.media.reading import read_mono

TINY = "openai/whisper-tiny"


@pytest.fixture(scope="module")
def tiny():
    try:
        return recogniser(TINY)
    except OSError as error:
        pytest.skip(str(error))


def test_clean_speech_has_no_errors_and_other_speech_has_many(tiny, real_pairs, tvf_command, tmp_path):
    clean, other = (read_mono(path) for _, path in real_pairs[1:3])
    for side, sounds in (("clean", [clean, clean]), ("out", [0.5 * clean, np.resize(other, len(clean))])):
        (tmp_path / side).mkdir()
        for name, sound in zip(("same", "other"), sounds):
            soundfile.write(tmp_path / side / f"{name}.wav", sound, 48_000)
    options = (
        "--metric",
        "wer_vs_clean",
        "--recogniser",
        TINY,
        "--jobs",
        1,
        "--out",
        tmp_path / "scores.csv",
    )
    assert tvf_command("evaluate", tmp_path / "clean", tmp_path / "out", *options)[0] == 0
    rows = read_scores(tmp_path / "scores.csv")
    same, other = (rows[name].values["wer_vs_clean_openai_whisper_tiny"] for name in ("same", "other"))
    assert same == 0 and 70 < other <= 100


def test_a_folder_serves_too_and_its_column_follows_its_weights(tiny, pair, tmp_path):
    def measure():
        return chosen_measures(["wer_vs_clean"], [], [], recognisers=[str(tmp_path / "mine")])[0]

    tiny.save_pretrained(tmp_path / "mine")
    before = measure()
    assert before.columns[0].startswith("wer_vs_clean_mine_")
    assert before.compute(pair[1], [pair[1]]) == [{"wer_vs_clean": 0}]
    (tmp_path / "mine" / "more.safetensors").write_bytes(b"")
    assert measure().columns != before.columns


def test_it_is_computed_only_on_request_and_a_bad_recogniser_is_named(refused, tvf_command, noisy, tmp_path):
    assert not [measure for measure in chosen_measures([], [], []) if "wer" in measure.columns[0]]
    soundfile.write(file := tmp_path / "a.wav", noisy, 48_000)
    refused("applies only to --metric wer_vs_clean", "evaluate", file, file, "--recogniser", TINY)
    (empty := tmp_path / "empty").mkdir()
    options = ("--metric", "wer_vs_clean", "--recogniser", empty)
    code, _, error = tvf_command("evaluate", file, file, *options)
    assert code == 1 and "empty: cannot be loaded as a recogniser" in error.splitlines()[-1]
