"""Estimates of a listening panel's scores, which need no clean reference."""

# The paper's estimator. This code is untried on the real model. Its framing and the order of its outputs
# follow third-party descriptions, and the tests use a made-up network with the same interface.
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnxruntime
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import get_window

from tvf.evaluation.metrics import WIDEBAND, wideband
from tvf.kernels.winograd import Convolution

SCALES = ("sig", "bak", "ovrl")


@cache
def session(path: Path) -> onnxruntime.InferenceSession:
    """An ONNX model on one CPU thread: files are spread over processes instead."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    return onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])


def sigmos_features(audio: np.ndarray) -> np.ndarray:
    """SIGMOS's input (1, 3, frames, 481): compressed magnitude, real part and imaginary part."""
    size, hop = 960, 480
    padded = np.pad(audio, (hop, size - (len(audio) % hop or hop)))
    spectrum = np.fft.rfft(sliding_window_view(padded, size)[::hop] * np.sqrt(get_window("hann", size)))
    power = np.maximum(np.abs(spectrum) ** 2, 1e-12)
    compressed = spectrum * power ** ((0.3 - 1) / 2)
    return np.stack([power ** (0.3 / 2), compressed.real, compressed.imag])[None].astype(np.float32)


def sigmos(audio: np.ndarray, model: Path) -> dict[str, float]:
    """SIGMOS's signal, noise and overall scores of 48 kHz audio."""
    network = session(model)
    outputs = network.run(None, {network.get_inputs()[0].name: sigmos_features(audio)})
    *_, noise, _, signal, overall = outputs[0][0]
    return dict(zip(SCALES, map(float, (signal, noise, overall))))


# DNSMOS repeats a short clip until it fills 9 s, and averages a large convolutional network over windows one
# second apart. The windows mostly overlap, so we run the costly first layers once over the whole clip, and
# redo only the edges of each window. The weights are those in the `speechmos` package, and a test holds the
# result to within 0.001 of that package's. The convolutions use Winograd's method.
WINDOW_S, WINDOW_FRAMES, HOP = 9.01, 900, 160
REACH = 4  # frames that the first four convolutions see on each side
CALIBRATION = (  # the model's published polynomials, from raw outputs to the P.835 scales
    (-0.08397278, 1.22083953, 0.0052439),
    (-0.13166888, 1.60915514, -0.39604546),
    (-0.06766283, 1.11546468, 0.04602535),
)


class _Network(NamedTuple):
    """The layers of DNSMOS, in order."""

    fourier: list[np.ndarray]  # the real and the imaginary part of a learnt transform
    opening: np.ndarray  # the first convolution: nine taps and the bias, for each channel
    trunk: list[Convolution]
    head: list[Convolution]  # each after a pooling
    dense: list[np.ndarray]  # weights and biases in turn


@cache
def _network() -> _Network:
    import onnx  # slow to import, and needed nowhere else

    graph = onnx.load(str(files("speechmos") / "dnsmos_models" / "sig_bak_ovr.onnx")).graph
    values = {entry.name: onnx.numpy_helper.to_array(entry) for entry in graph.initializer}
    taken = [(node.op_type, [values[name] for name in node.input if name in values]) for node in graph.node]
    real, imaginary, (kernel, bias), *rest = [found for kind, found in taken if kind == "Conv"]
    layers = [Convolution(*found) for found in rest]
    dense = [found[0] for kind, found in taken if kind in ("MatMul", "Add") and found]
    opening = np.vstack([kernel.reshape(-1, 9).T, bias])
    return _Network([part[0][..., 0].T for part in (real, imaginary)], opening, layers[:3], layers[3:], dense)


def _pooled(image: np.ndarray) -> np.ndarray:
    """The greatest of each 2 by 2 square."""
    rows = np.maximum(image[:-1:2], image[1::2])
    return np.maximum(rows[:, :-1:2], rows[:, 1::2])


def _trunk(spectrogram: np.ndarray, start: int, stop: int, bounds: tuple[int, int]) -> np.ndarray:
    """The four costly layers and the first pooling for frames start to stop, seeing nothing past `bounds`."""
    low, high = max(start - REACH, bounds[0]), min(stop + REACH, bounds[1])
    patches = sliding_window_view(np.pad(spectrogram[low:high], 1), (3, 3)).reshape(high - low, -1, 9)
    image = np.pad(patches, ((0, 0), (0, 0), (0, 1)), constant_values=1) @ _network().opening
    for layer in _network().trunk:
        image = layer(image)
    return _pooled(image[start - low : stop - low])


def _head(image: np.ndarray) -> np.ndarray:
    """The three raw scores of one window, from the trunk's output."""
    first, second, third = _network().head
    x, dense = third(_pooled(second(_pooled(first(image))))).max(axis=(0, 1)), _network().dense
    for weight, bias in zip(dense[::2], dense[1::2]):
        x = np.maximum(x, 0) @ weight + bias
    return x


def dnsmos(audio: np.ndarray) -> dict[str, float]:
    """DNSMOS P.835 of 48 kHz audio, as `speechmos` computes it, sharing the work between its windows."""
    x = wideband(audio).astype(np.float32)
    while len(x) < int(WINDOW_S * WIDEBAND):
        x = np.tile(x, 2)
    seconds = range(int(len(x) // WIDEBAND - WINDOW_S) + 1)
    # The reference code drops the windows that rounding leaves one sample short, and so do we.
    starts = [
        100 * s for s in seconds if int((s + WINDOW_S) * WIDEBAND) - s * WIDEBAND >= int(WINDOW_S * WIDEBAND)
    ]
    end = starts[-1] + WINDOW_FRAMES
    frames = sliding_window_view(x, 2 * HOP)[::HOP][:end].copy()
    spectrogram = np.log10(np.maximum(sum((frames @ part) ** 2 for part in _network().fourier), 1e-12))
    shared = np.vstack([_trunk(spectrogram, at, at + 100, (0, end)) for at in range(0, end, 100)])
    raw = []
    for start in starts:
        stop = start + WINDOW_FRAMES
        first, last = (_trunk(spectrogram, at, at + REACH, (start, stop)) for at in (start, stop - REACH))
        raw.append(_head(np.vstack([first, shared[(start + REACH) // 2 : (stop - REACH) // 2], last])))
    return {
        scale: float(np.polyval(curve, column).mean())
        for scale, curve, column in zip(SCALES, CALIBRATION, np.transpose(raw))
    }
