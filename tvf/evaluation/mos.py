"""Estimates of a listening panel's scores, which need no clean reference."""

from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np
import onnxruntime
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import get_window

from tvf.evaluation.metrics import WIDEBAND, wideband

SCALES = ("sig", "bak", "ovrl")
WINDOW_S = 9.01  # that DNSMOS hears at a time
CALIBRATION = (  # DNSMOS's published polynomials, from its raw outputs to the P.835 scales
    (-0.08397278, 1.22083953, 0.0052439),
    (-0.13166888, 1.60915514, -0.39604546),
    (-0.06766283, 1.11546468, 0.04602535),
)


@cache
def session(path: Path) -> onnxruntime.InferenceSession:
    """An ONNX model on one CPU thread: files are spread over processes instead."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    return onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])


def sigmos_features(audio: np.ndarray) -> np.ndarray:
    """SIGMOS's input (1, 3, frames, 481): compressed magnitude, real part and imaginary part."""
    size = 960
    hop = size // 2
    padded = np.pad(audio, (hop, size - (len(audio) % hop or hop)))
    spectrum = np.fft.rfft(sliding_window_view(padded, size)[::hop] * np.sqrt(get_window("hann", size)))
    power = np.maximum(np.abs(spectrum) ** 2, 1e-12)
    compressed = spectrum * power ** ((0.3 - 1) / 2)
    return np.stack([power ** (0.3 / 2), compressed.real, compressed.imag])[None].astype(np.float32)


def sigmos(audio: np.ndarray, model: Path) -> dict[str, float]:
    """The paper's estimator, for 48 kHz audio. It follows third-party accounts, untried on the real model."""
    network = session(model)
    outputs = network.run(None, {network.get_inputs()[0].name: sigmos_features(audio)})
    *_, noise, _, signal, overall = outputs[0][0]
    return dict(zip(SCALES, map(float, (signal, noise, overall))))


def dnsmos(audio: np.ndarray) -> dict[str, float]:
    """DNSMOS P.835 of 48 kHz audio: the mean over windows a second apart. A short clip is repeated."""
    network = session(Path(str(files("speechmos")), "dnsmos_models", "sig_bak_ovr.onnx"))
    size = int(WINDOW_S * WIDEBAND)
    x = wideband(audio).astype(np.float32)
    while len(x) < size:
        x = np.tile(x, 2)
    raw = []
    for second in range(int(len(x) // WIDEBAND - WINDOW_S) + 1):
        window = x[second * WIDEBAND : int((second + WINDOW_S) * WIDEBAND)]
        if len(window) == size:  # the reference code drops those that rounding leaves one sample short
            raw.append(network.run(None, {"input_1": window[None]})[0][0])
    columns = zip(SCALES, CALIBRATION, np.transpose(raw))
    return {scale: float(np.polyval(curve, column).mean()) for scale, curve, column in columns}
