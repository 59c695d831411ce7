from types import SimpleNamespace

import numpy as np
import onnx
import pesq
import pystoi
import pytest
import soundfile
import soxr
from clarity.evaluator.haspi import haspi_v2
from clarity.evaluator.hasqi import hasqi_v2
from clarity.utils import audiogram as clarity
from scipy.signal import correlate, resample_poly
from speechmos import dnsmos as reference_dnsmos

import tvf
from tvf.data.download import adopt, known_names, select, source_files
from tvf.data.testsets import Item
from tvf.evaluation import baselines, mos, scoring
from tvf.evaluation.measures import ESTOI, PESQ, SI_SDR, chosen_measures, hearing_measure, mos_measure
from tvf.evaluation.metrics import si_sdr, wideband
from tvf.evaluation.scores import BASELINES
from tvf.evaluation.scoring import UNPROCESSED, baseline_system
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
    output = tvf.denoise(noisy, 48_000)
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
    for measures in (
        [hearing_measure(name, protocol)],
        chosen_measures(["hearing"], [name], [protocol]),
    ):
        assert columns_of(measures, clean, output, tmp_path) == pytest.approx(expected, abs=0.002)


def test_the_other_columns_are_wideband_pesq_extended_stoi_and_si_sdr(pair, tmp_path):
    noisy, clean = pair
    ours = columns_of([PESQ, ESTOI, SI_SDR], clean, noisy, tmp_path)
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
    audio = np.resize(noisy, 11 * 48_000)  # two windows, which share their work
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


@pytest.mark.parametrize("name", BASELINES)
def test_baselines_denoise_and_are_aligned(assets, real_pairs, name):
    for source in select([name]) if name in known_names() else ():
        if not source_files(source, assets / "models"):
            pytest.skip(f"the test assets lack {source.keep[0]}")
        adopt(source, assets / "models")
    noisy, clean = map(read_mono, real_pairs[2])
    output = baseline_system(name).process(noisy)
    assert len(output) == len(noisy)
    assert si_sdr(clean, output) > max(si_sdr(clean, np.roll(output, lag)) for lag in (-480, -3, 3, 480))
    assert np.diff(output[:12_000]).std() < np.diff(noisy[:12_000]).std() / 2  # the pause before the speech


def lag_of(output, audio):
    return correlate(output, audio).argmax() - (len(audio) - 1)


def test_rnnoise_has_no_delay(tmp_path, noisy):
    """A made-up network of four units a layer, whose only weights are biases that hold every gain equal."""
    lines = ["rnnoise-nu model file version 1"]
    for inputs, units, gates in [(42, 4, 1), (4, 4, 3), (50, 4, 3), (50, 4, 3), (4, 22, 1), (4, 1, 1)]:
        matrices = [inputs * units * gates] + [units * units * gates] * (gates > 1)
        lines += [f"{inputs} {units} 1", *(" ".join("0" * size) for size in matrices)]
        lines.append(" ".join(["127"] * units * gates))
    (tmp_path / "flat.rnnn").write_text("\n".join(lines) + "\n", encoding="utf-8")
    audio = np.diff(noisy[:50_001])  # RNNoise's own high-pass filter turns the phase of the lowest notes
    output = baselines.rnnoise(audio, tmp_path / "flat.rnnn")
    assert len(output) == len(audio) and lag_of(output, audio) == 0 and si_sdr(audio, output) > 10


@pytest.fixture
def identity_network(tmp_path):
    model = onnx.parser.parse_model("""<ir_version: 8, opset_import: ["" : 13]>
        toy (float[1, 257, 1, 2] mix, float[1] cache) => (float[1, 257, 1, 2] enh, float[1] kept) {
            enh = Identity(mix)
            kept = Identity(cache)
        }""")
    onnx.save(model, tmp_path / "identity.onnx")
    return tmp_path / "identity.onnx"


@pytest.mark.parametrize("baseline", [baselines.gtcrn, baselines.ulunas])
def test_the_transform_around_a_16_khz_baseline_changes_nothing(identity_network, noisy, baseline):
    faded = noisy[:48_000] * np.hanning(48_000)
    audio = soxr.resample(soxr.resample(faded, 48_000, 12_000), 12_000, 48_000)
    np.testing.assert_allclose(baseline(audio, identity_network), audio, atol=1e-3)


def test_ulunas_is_given_sound_in_every_bin(identity_network, monkeypatch):
    """It takes the logarithm of each, and denoises much worse if the top ones are empty."""
    network, spectra = baselines.session(identity_network), []

    def listen(names, inputs):
        spectra.append(np.square(inputs["mix"]).sum(axis=-1).ravel())
        return network.run(names, inputs)

    monkeypatch.setattr(
        baselines, "session", lambda _: SimpleNamespace(get_inputs=network.get_inputs, run=listen)
    )
    baselines.ulunas(np.random.default_rng(0).standard_normal(96_000), identity_network)
    power = np.median(spectra, axis=0)
    assert power.min() > power.max() / 10


def test_deepfilternet3_has_no_delay(pair):
    noisy, clean = (x[:60_000] for x in pair)
    output = baselines.deepfilternet3(noisy)  # its weights come with its package
    assert len(output) == len(noisy) and lag_of(output, clean) == 0
