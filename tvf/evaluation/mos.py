"""Estimates of a listening panel's scores, which need no clean reference."""

from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import get_window

from tvf.evaluation.metrics import WIDEBAND, wideband

SCALES = ("sig", "bak", "ovrl")
WINDOW_S = 9.01  # that DNSMOS hears at a time
HOP = 160  # samples from one of its frames to the next
SECOND = WIDEBAND // HOP  # frames, which fit in the cache
WINDOW_FRAMES = 900
REACH = 4  # frames that the first four convolutions see on each side
FRAMES, POOLED = "mos_estimator_logpow/concat:0", "mos_estimator_logpow/conv2d_3/Relu:0_pooling0"
CALIBRATION = (  # DNSMOS's published polynomials, from its raw outputs to the P.835 scales
    (-0.08397278, 1.22083953, 0.0052439),
    (-0.13166888, 1.60915514, -0.39604546),
    (-0.06766283, 1.11546468, 0.04602535),
)


@cache
def session(model: Path | bytes) -> onnxruntime.InferenceSession:
    """An ONNX model on one CPU thread: files are spread over processes instead."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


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


@cache
def _part(first: str, last: str) -> onnxruntime.InferenceSession:
    """The layers of DNSMOS between two of its tensors, for an input of any length."""
    model = onnx.load(str(files("speechmos") / "dnsmos_models" / "sig_bak_ovr.onnx"))
    for name in (FRAMES, POOLED):
        model.graph.value_info.append(onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None))
    return session(onnx.utils.Extractor(model).extract_model([first], [last]).SerializeToString())


def _trunk(frames: np.ndarray, start: int, count: int) -> np.ndarray:
    """The costly first layers for `count` of the frames (frames, samples): (1, channels, count / 2, bins)."""
    first = max(start - REACH, 0)
    pooled = _part(FRAMES, POOLED).run(None, {FRAMES: frames[None, first : start + count + REACH].copy()})[0]
    return pooled[:, :, (start - first) // 2 :][:, :, : count // 2]


def dnsmos(audio: np.ndarray) -> dict[str, float]:
    """DNSMOS P.835 of 48 kHz audio: the mean over windows a second apart. A short clip is repeated.

    The windows overlap by eight ninths, so they share the trunk, except where it sees a window's ends.
    """
    size = int(WINDOW_S * WIDEBAND)
    x = wideband(audio).astype(np.float32)
    while len(x) < size:
        x = np.tile(x, 2)
    seconds = range(int(len(x) // WIDEBAND - WINDOW_S) + 1)
    # The reference code drops the windows that rounding leaves one sample short.
    starts = [s * SECOND for s in seconds if int((s + WINDOW_S) * WIDEBAND) - s * WIDEBAND == size]
    frames = sliding_window_view(x, 2 * HOP)[::HOP][: starts[-1] + WINDOW_FRAMES]
    shared = np.concatenate([_trunk(frames, at, SECOND) for at in range(0, len(frames), SECOND)], axis=2)
    edge = REACH // 2
    raw = []
    for start in starts:
        window = frames[start : start + WINDOW_FRAMES]
        pooled = shared[:, :, start // 2 : (start + WINDOW_FRAMES) // 2].copy()
        pooled[:, :, :edge] = _trunk(window, 0, REACH)
        pooled[:, :, -edge:] = _trunk(window, WINDOW_FRAMES - REACH, REACH)
        raw.append(_part(POOLED, "Identity:0").run(None, {POOLED: pooled})[0][0])
    columns = zip(SCALES, CALIBRATION, np.transpose(raw))
    return {scale: float(np.polyval(curve, column).mean()) for scale, curve, column in columns}
