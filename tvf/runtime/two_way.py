"""From a stretch of sound to the gain that each band should have, in every frame of it.

This is the network of chapter 26 without PyTorch. It is given a *piece* of a recording, followed by an
*overlap*: the opening of the next piece. Whatever runs forward in time is carried on from the end of the last
piece, so it is nearly as it would be on the whole recording. Whatever runs backward starts afresh at the end
of the overlap.
"""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tvf.filters.bands import FRAME
from tvf.kernels.compiling import compiled
from tvf.models.architecture import FEATURES
from tvf.models.weights import Weights
from tvf.runtime.controller import Analysis, analysis_of, measure, nearby_features
from tvf.runtime.layers import by_gate, dense, gru_update, linear, packed, padded_width, relu
from tvf.runtime.spectrum import WINDOW, fft_tables, power_spectrum


def carried(step: Callable[[int, int, Any], np.ndarray], piece: int, total: int, state: Any) -> np.ndarray:
    """Run `step(start, stop, state)` on a piece and then on its overlap, and join the results.

    The overlap will be heard again as part of the next piece. So it is run on a copy of the state, and the
    state itself stays where the piece ended.
    """
    return np.concatenate([step(0, piece, state), step(piece, total, deepcopy(state))])


class Trackers(NamedTuple):
    """What the features remember.

    They are those of the causal controller, from a window that is centred on each frame.
    """

    heard: np.ndarray  # (1,): the number of frames
    trails: np.ndarray  # (trackers, bands)
    recent: np.ndarray  # (frames, bands) of log energy
    least: np.ndarray  # (bands,): the minimum of those


@compiled
def _features(
    sound: np.ndarray, tables: np.ndarray, analysis: Analysis, start: int, stop: int, state: Trackers
) -> np.ndarray:
    """(frames, trackers * bands). The window of frame n begins at sample n * FRAME of `sound`."""
    window = np.empty((len(sound), tables.shape[1]))
    features = np.empty((stop - start, state.trails.size), np.float32)
    for frame in range(start, stop):
        for channel in range(len(sound)):
            samples = sound[channel][frame * FRAME :]
            for i in range(window.shape[1]):
                window[channel, i] = samples[i]
        power = power_spectrum(window, tables)
        found = measure(power, analysis, state.trails, state.recent, state.least, state.heard[0])
        for i in range(found.shape[1]):
            features[frame - start, i] = found[0, i]
        state.heard[0] += 1
    return features


class _Linear:
    def __init__(self, weights: Weights, name: str, outputs: int, inputs: int) -> None:
        self.rows, self.inputs = packed([linear(weights, f"{name}.{{}}", outputs, inputs)]), inputs
        self.outputs = outputs

    def __call__(self, x: np.ndarray) -> np.ndarray:
        y = dense(self.rows, 0, x.reshape(-1, x.shape[-1]), self.inputs, self.outputs)[0]
        return np.ascontiguousarray(y[:, : self.outputs]).reshape(*x.shape[:-1], -1)


@compiled
def _sweep(
    rows: np.ndarray, x: np.ndarray, width: int, start: int, stop: int, memory: np.ndarray
) -> np.ndarray:
    """A GRU's outputs (frames, batch, width / 2), from frame `start` up or down to just before `stop`."""
    outputs = np.empty((abs(stop - start), x.shape[1], width // 2), np.float32)
    for step in range(len(outputs)):
        frame = start + step if stop > start else start - step
        new, row = dense(rows, np.intp(0), x[frame], width, 3 * memory.shape[1])
        gru_update(new, dense(rows, row, memory, width // 2, 3 * memory.shape[1])[0], memory)
        for n in range(len(memory)):
            for i in range(width // 2):
                outputs[step, n, i] = memory[n, i]
    return outputs


class _TwoWay:
    def __init__(self, weights: Weights, name: str, width: int) -> None:
        def rows(suffix: str) -> np.ndarray:
            inputs = {"ih": width, "hh": width // 2}
            layers = [
                linear(weights, f"{name}.{{}}_{s}_l0{suffix}", 3 * width // 2, inputs[s]) for s in inputs
            ]
            return packed(by_gate(layers))

        self.width, self.forward, self.backward = width, rows(""), rows("_reverse")

    def __call__(self, x: np.ndarray, piece: int, memory: np.ndarray) -> np.ndarray:
        forward = carried(partial(_sweep, self.forward, x, self.width), piece, len(x), memory)
        backward = _sweep(self.backward, x, self.width, len(x) - 1, -1, np.zeros_like(memory))
        return np.concatenate([forward, backward[::-1]], axis=2)


@compiled
def _hidden(
    rows: np.ndarray, features: np.ndarray, nearby: np.ndarray, advice: np.ndarray, width: int
) -> np.ndarray:
    """The first layer of the band network: (frames, runs, width).

    The inputs of the band network repeat each feature several times. They are gathered one frame at a time,
    which keeps them in the processor's cache.
    """
    (runs, seen), context = nearby.shape, advice.shape[2]
    inputs, hidden = (
        np.empty((runs, seen + context), np.float32),
        np.empty((len(features), runs, width), np.float32),
    )
    for frame in range(len(features)):
        for run in range(runs):
            for i in range(seen):
                inputs[run, i] = features[frame, nearby[run, i]]
            for i in range(context):
                inputs[run, seen + i] = advice[frame, run, i]
        y = relu(dense(rows, np.intp(0), inputs, seen + context, width)[0])
        for run in range(runs):
            for i in range(width):
                hidden[frame, run, i] = y[run, i]
    return hidden


class Memory(NamedTuple):
    """What the controller carries from one piece to the next."""

    before: np.ndarray  # (channels, samples): the part of the first window that lies in the last piece
    trackers: Trackers
    cell: np.ndarray  # of the forward GRU
    bands: np.ndarray  # of the band network's forward GRU


class TwoWayController:
    """The layers of one set of weights."""

    def __init__(self, weights: Weights) -> None:
        shape = self.shape = weights.architecture
        self.tables, self.analysis = fft_tables(shape.window), analysis_of(shape)
        self.tables[WINDOW], self.nearby = np.hanning(shape.window), nearby_features(shape)
        self.embed = _Linear(weights, "embed", shape.width, 2 * shape.bands)
        self.cell = _TwoWay(weights, "cell", shape.width)
        self.advice = _Linear(weights, "head.advice", shape.runs * shape.context, shape.width)
        seen = FEATURES * shape.neighbours + shape.context
        self.hidden = _Linear(weights, "head.hidden", shape.local_width, seen)
        self.memory = _TwoWay(weights, "head.memory", shape.local_width)
        self.out = _Linear(weights, "head.out", shape.group, shape.local_width)

    def new_memory(self, channels: int) -> Memory:
        """The memory of a controller that has heard nothing."""
        shape = self.shape
        trails, recent = np.zeros((FEATURES, shape.bands)), np.zeros((max(shape.recovery, 1), shape.bands))
        return Memory(
            before=np.zeros((channels, (shape.window - FRAME) // 2)),
            trackers=Trackers(np.zeros(1, np.int64), trails, recent, np.zeros(shape.bands)),
            cell=np.zeros((1, padded_width(shape.width // 2)), np.float32),
            bands=np.zeros((shape.runs, padded_width(shape.local_width // 2)), np.float32),
        )

    def gains_db(self, sound: np.ndarray, piece: int, memory: Memory) -> np.ndarray:
        """The wanted gains (frames, sections) for whole frames of sound, of which the first `piece` are the piece."""
        shape, frames, margin = self.shape, sound.shape[1] // FRAME, memory.before.shape[1]
        sound = np.ascontiguousarray(np.hstack([memory.before, sound, np.zeros_like(memory.before)]))
        memory.before[:] = sound[:, piece * FRAME : piece * FRAME + margin]
        features = carried(
            partial(_features, sound, self.tables, self.analysis), piece, frames, memory.trackers
        )
        state = self.cell(np.maximum(self.embed(features[:, None]), 0), piece, memory.cell)
        advice = self.advice(state).reshape(frames, shape.runs, shape.context)
        hidden = _hidden(self.hidden.rows, features, self.nearby, advice, shape.local_width)
        logits = advice[..., : shape.group] + self.out(self.memory(hidden, piece, memory.bands))
        wanted = shape.min_gain + (1 - shape.min_gain) * (1 + np.tanh(logits / 2)) / 2
        return 20 * np.log10(wanted).reshape(frames, -1)
