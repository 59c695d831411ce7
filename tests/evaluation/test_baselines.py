"""The wrappers round other people's denoisers."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import onnx
import pesq
import pytest
import soundfile
import soxr
import torch
from scipy.signal import correlate, resample_poly

import tvf
from tvf.data.download import adopt, known_names, model_file, select, source_files
from tvf.data.testsets import Item, Mixture
from tvf.evaluation import baselines
from tvf.evaluation.metrics import si_sdr
from tvf.evaluation.scores import BASELINES
from tvf.evaluation.scoring import System, baseline_system
from tvf.media.reading import read_mono


def adopt_weights(assets, name):
    for source in select([name]) if name in known_names() else ():
        if not source_files(source, assets / "models"):
            pytest.skip(f"the test assets lack {source.keep[0]}")
        adopt(source, assets / "models")


@pytest.mark.parametrize("name", BASELINES)
def test_baselines_denoise_and_are_aligned(assets, real_pairs, name):
    adopt_weights(assets, name)
    noisy, clean = map(read_mono, real_pairs[2])
    output = baseline_system(name).process(noisy)
    assert len(output) == len(noisy)
    assert si_sdr(clean, output) > max(si_sdr(clean, np.roll(output, lag)) for lag in (-480, -3, 3, 480))
    assert np.diff(output[:12_000]).std() < np.diff(noisy[:12_000]).std() / 2  # the pause before the speech


def run_directly(name, audio):
    """As its authors do: PyTorch's centred transform of the file's own samples, then a frame at a time."""
    network = baselines.session(model_file(name))
    window = torch.hann_window(512) ** {"gtcrn": 0.5, "ulunas": 1}[name]
    spectra = torch.view_as_real(torch.stft(torch.tensor(audio), 512, 256, 512, window, return_complex=True))
    caches, frames = {entry.name: np.zeros(entry.shape, np.float32) for entry in network.get_inputs()[1:]}, []
    for spectrum in spectra[None].split(1, dim=2):
        frame, *updated = network.run(None, {"mix": spectrum.numpy(), **caches})
        caches = dict(zip(caches, updated))
        frames.append(torch.tensor(frame))
    enhanced = torch.view_as_complex(torch.cat(frames, dim=2))
    return torch.istft(enhanced, 512, 256, 512, window, length=len(audio))[0].numpy()


@pytest.mark.parametrize("name", ["gtcrn", "ulunas"])
def test_on_16_khz_speech_a_baseline_scores_as_when_run_directly(assets, real_pairs, tmp_path, name):
    adopt_weights(assets, name)
    direct = []
    for number in (2, 30):
        noisy, clean = (resample_poly(read_mono(path), 1, 3) for path in real_pairs[number])
        for side, audio in (("noisy", noisy), ("clean", clean)):
            (tmp_path / "test" / side).mkdir(parents=True, exist_ok=True)
            soundfile.write(tmp_path / "test" / side / f"{number}.wav", audio, 16_000, "FLOAT")
        direct.append(pesq.pesq(16_000, clean, run_directly(name, noisy), "wb"))
    table = tvf.compare([name], tmp_path / "test", metrics=["pesq"], jobs=1)
    assert table.loc[name, "pesq"] == pytest.approx(np.mean(direct), abs=0.03)


@pytest.mark.parametrize("rate", [16_000, 48_000])
def test_only_a_16_khz_system_on_16_khz_speech_has_a_key_of_its_own(tmp_path, noisy, rate):
    soundfile.write(path := tmp_path / "a.wav", noisy[:48_000], rate)
    plain = System("a", "weights", np.negative)
    for item in (Item("a", path, path), Mixture("a", path, path, 5.0)):
        keys = {system.key(item, item.key()) for system in (plain, replace(plain, process_16k=np.negative))}
        assert len(keys) == (2 if rate == 16_000 else 1)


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
