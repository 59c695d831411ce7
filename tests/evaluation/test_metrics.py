"""Each metric against its reference implementation."""

import numpy as np
import onnx
import pesq
import pystoi
import pytest
import soundfile
from clarity.evaluator.haspi import haspi_v2
from clarity.evaluator.hasqi import hasqi_v2
from clarity.utils import audiogram as clarity
from scipy.signal import resample_poly
from speechmos import dnsmos as reference_dnsmos

import tvf
from tvf.data.download import adopt, select
from tvf.data.testsets import Item
from tvf.evaluation import mos, scoring
from tvf.evaluation.measures import chosen_measures, error_rate, hearing_measure, mos_measure, recogniser
from tvf.evaluation.metrics import wideband
from tvf.evaluation.scores import read_scores
from tvf.evaluation.scoring import UNPROCESSED
from tvf.hearing.audiograms import STANDARD
from tvf.hearing.protocols import amplified, hearing_scores
from tvf.media.reading import read_mono


def stock_pyclarity(clean, output, audiogram, protocol):
    clean, output = clean.astype(float), output.astype(float)
    aided, equalisation = clean, 1
    if protocol == "calibrated":
        level = np.sqrt(np.mean(clean**2))
        clean, output = clean / level, amplified(output / level, audiogram)
        aided, equalisation = amplified(clean, audiogram), 2
    np.random.seed(0)
    return {
        "haspi": haspi_v2(clean, 48_000, output, 48_000, audiogram)[0],
        "hasqi": hasqi_v2(aided, 48_000, output, 48_000, audiogram, equalisation)[0],
    }


@pytest.mark.parametrize(
    ("number", "name", "protocol"),
    [(0, "moderate", "default"), (30, "moderate_severe", "default"), (41, "mild", "calibrated")],
)
def test_haspi_and_hasqi_equal_stock_pyclarity(real_pairs, number, name, protocol):
    noisy, clean = map(read_mono, real_pairs[number])
    output = tvf.denoise(noisy, 48_000, model="plus")
    ours = hearing_scores(clean, [noisy, clean, output], STANDARD[name], protocol)[2]
    assert ours == pytest.approx(stock_pyclarity(clean, output, STANDARD[name], protocol), abs=0.002)


def columns_of(measures, clean, output, folder):
    """Scores by column, by the study's way from two files to a row."""
    item = Item("a", folder / "clean.wav", folder / "noisy.wav")
    soundfile.write(item.clean, clean, 48_000, "FLOAT")
    soundfile.write(item.noisy, output, 48_000, "FLOAT")
    return scoring.score_item(item, [(UNPROCESSED, measure) for measure in measures])[1][
        UNPROCESSED.name
    ].values


@pytest.mark.parametrize(
    ("name", "protocol"),
    [
        ("mild", "default"),
        ("moderate", "default"),
        ("moderate_severe", "default"),
        ("moderate", "calibrated"),
    ],
)
def test_each_hearing_column_is_pyclaritys_for_the_listener_of_its_name(pair, tmp_path, name, protocol):
    noisy, clean = (x[30_000:60_000] for x in pair)
    output = clean + 4 * (noisy - clean)  # keeps the calibrated HASPI off its ceiling
    stock = stock_pyclarity(clean, output, getattr(clarity, f"AUDIOGRAM_{name.upper()}"), protocol)
    expected = {f"{index}_{name}_{protocol}": value for index, value in stock.items()}
    measures = chosen_measures(["hearing"], [name], [protocol])
    assert hearing_measure(name, protocol).columns == measures[0].columns
    assert columns_of(measures, clean, output, tmp_path) == pytest.approx(expected, abs=0.002)


def test_the_other_columns_are_wideband_pesq_extended_stoi_and_si_sdr(pair, tmp_path):
    noisy, clean = pair
    ours = columns_of(chosen_measures(["pesq", "estoi", "si_sdr"]), clean, noisy, tmp_path)
    at_16k = [resample_poly(x, 1, 3) for x in (clean, noisy)]
    shared = np.corrcoef(clean, noisy)[0, 1] ** 2
    assert ours["pesq"] == pytest.approx(pesq.pesq(16_000, *at_16k, "wb"), abs=0.02)
    assert ours["estoi"] == pytest.approx(pystoi.stoi(clean, noisy, 48_000, extended=True), abs=1e-4)
    assert ours["si_sdr"] == pytest.approx(10 * np.log10(shared / (1 - shared)), abs=1e-3)


def test_hearing_scores_repeat_and_leave_the_global_generator_alone(pair):
    noisy, clean = (x[24_000:72_000] for x in pair)
    np.random.seed(5)
    alone = hearing_scores(clean, [noisy], STANDARD["mild"])[0]
    assert np.random.random() == np.random.RandomState(5).random()
    assert hearing_scores(clean, [clean, noisy], STANDARD["mild"])[1] == alone


def test_dnsmos_equals_speechmos(noisy, monkeypatch):
    # These features feed only the P.808 score, which we do not use, and librosa is slow to compile for them.
    monkeypatch.setattr(reference_dnsmos.DNSMOS, "audio_melspec", lambda self, audio: np.zeros((900, 120)))
    audio = np.resize(noisy, 11 * 48_000)  # two windows
    theirs = reference_dnsmos.run(wideband(audio), 16_000)
    assert mos.dnsmos(audio) == pytest.approx(
        {scale: theirs[f"{scale}_mos"] for scale in mos.SCALES}, abs=0.001
    )


def test_sigmos_takes_over_when_its_file_is_present(tmp_path, noisy):
    """A made-up model with SIGMOS's interface: its seven outputs are 0 to 6 times the mean magnitude."""
    assert mos_measure().columns[0] == "dnsmos_sig"
    model = onnx.parser.parse_model("""<ir_version: 8, opset_import: ["" : 13]>
        toy (float[1, 3, T, 481] x) => (float[1, 7] y) {
            means = ReduceMean<axes = [2, 3], keepdims = 0>(x)
            w = Constant<value = float[3, 7] {0, 1, 2, 3, 4, 5, 6, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0}>()
            y = MatMul(means, w)
        }""")
    onnx.save(model, tmp_path / "model-sigmos_toy.onnx")
    adopt(select(["sigmos"])[0], tmp_path)
    measure, features = mos_measure(), mos.sigmos_features(noisy)
    assert measure.columns == ("sigmos_sig", "sigmos_bak", "sigmos_ovrl")
    np.testing.assert_allclose(
        list(measure.compute(noisy, [noisy])[0].values()),
        features[0, 0].mean() * np.array([5, 3, 6]),
        rtol=1e-3,
    )
    np.testing.assert_allclose(np.hypot(features[0, 1], features[0, 2]), features[0, 0], atol=0.016)


def test_wrong_words_count_for_at_most_all_of_a_file():
    assert error_rate("the cat sat down", "the cat sat down") == 0
    assert error_rate("the cat sat down", "a cat sat") == 50  # one word changed, and one missing
    assert error_rate("the cat", "") == error_rate("the cat", "the cat " + "and so on " * 9) == 100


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
    options = [
        *f"--metric wer_vs_clean --recogniser {TINY} --no-align --jobs 1 --out".split(),
        tmp_path / "scores.csv",
    ]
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


def test_words_are_counted_only_on_request_and_a_bad_recogniser_is_named(
    refused, tvf_command, noisy, tmp_path
):
    assert not [measure for measure in chosen_measures([], [], []) if "wer" in measure.columns[0]]
    soundfile.write(file := tmp_path / "a.wav", noisy, 48_000)
    refused("applies only to --metric wer_vs_clean", "evaluate", file, file, "--recogniser", TINY)
    (empty := tmp_path / "empty").mkdir()
    options = ("--metric", "wer_vs_clean", "--recogniser", empty)
    code, _, error = tvf_command("evaluate", file, file, *options)
    assert code == 1 and "empty: cannot be loaded as a recogniser" in error.splitlines()[-1]
