"""The zero-phase equaliser of chapter 26 as compiled code, one piece of a recording at a time.

A *piece* is followed by an *overlap*, the opening of the next piece. The weights file holds both lengths.
Whatever runs forward in time is carried on from the end of the last piece. Whatever runs backward starts
afresh in the overlap. Neighbouring pieces find slightly different gains there, so a piece fades in from those
that the last one foresaw, over a quarter of the overlap. The filters' backward pass starts where that ends.
"""

import sys
from collections.abc import Callable
from copy import deepcopy
from functools import partial

import numpy as np

from tvf.filters.bands import FRAME
from tvf.filters.graphic import MAX_SECTION_DB, centres_and_q
from tvf.kernels import svf
from tvf.kernels.compiling import compiled
from tvf.models.architecture import RAMP
from tvf.models.weights import Weights
from tvf.runtime import controller as nn
from tvf.runtime.engine import GAIN, Limit, removable
from tvf.runtime.plus import OFFSET, PART, GraphicEngine, by_lane, hold_sections, remove_offsets


class State:
    """What is carried from one piece to the next."""

    def __init__(self, engine: "StudioEngine", channels: int) -> None:
        shape = engine.architecture
        self.offsets = np.zeros(channels, OFFSET)
        self.before = np.zeros((channels, engine.margin))  # the part of the first window in the last piece
        self.trackers = nn.new_trackers(shape)
        self.memory = nn.new_memory(1, shape.width // 2)
        self.memories = nn.new_memory(shape.runs, shape.local_width // 2)
        self.cascades = engine.at_rest.repeat(channels, axis=0)
        self.foreseen_db = np.empty((0, len(engine.kinds)))  # for the last frame, and those of the fade


def _carried(step: Callable[..., np.ndarray], piece: int, total: int, state: object) -> np.ndarray:
    """Run `step(start, stop, state)` on a piece and its overlap. The state stays where the piece ended."""
    return np.concatenate([step(0, piece, state), step(piece, total, deepcopy(state))])


@compiled
def _features(x: np.ndarray, analysis: nn.Analysis, start: int, stop: int, state: nn.Trackers) -> np.ndarray:
    """(frames, trackers * bands). The window of frame n begins at sample n * FRAME of x."""
    features = np.empty((stop - start, state.trails.size), np.float32)
    for frame in range(start, stop):
        power = nn.power_spectrum(x, frame * FRAME, analysis.tables)
        nn.measure(power, analysis, state, features[frame - start])
    return features


def _linear(layer: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A layer as a function of (..., inputs)."""
    rows = nn.packed([layer])

    def apply(x: np.ndarray) -> np.ndarray:
        y, _ = nn.dense(rows, 0, x.reshape(-1, x.shape[-1]), len(layer) - 1, layer.shape[1])
        return np.ascontiguousarray(y[:, : layer.shape[1]]).reshape(*x.shape[:-1], -1)

    return apply


@compiled
def _sweep(rows: np.ndarray, x: np.ndarray, start: int, stop: int, memory: np.ndarray) -> np.ndarray:
    """A GRU's outputs (frames, batch, width / 2), from frame `start` up or down to just before `stop`."""
    _, batch, width = x.shape
    outputs = np.empty((abs(stop - start), batch, width // 2), np.float32)
    for step in range(len(outputs)):
        frame = start + step if stop > start else start - step
        nn.gru_step(rows, np.intp(0), x[frame], width, width // 2, memory)
        for n in range(batch):
            for i in range(width // 2):
                outputs[step, n, i] = memory[n, i]
    return outputs


def _two_way(weights: Weights, name: str, width: int) -> Callable[[np.ndarray, int, np.ndarray], np.ndarray]:
    """A bidirectional GRU as a function of (frames, batch, width), the piece's length, and its forward memory."""
    forward, backward = (
        nn.packed(nn.by_gate(nn.gru_layers(weights, name, width, width // 2, way)))
        for way in ("", "_reverse")
    )

    def apply(x: np.ndarray, piece: int, memory: np.ndarray) -> np.ndarray:
        future = _sweep(backward, x, len(x) - 1, -1, np.zeros_like(memory))[::-1]
        return np.concatenate([_carried(partial(_sweep, forward, x), piece, len(x), memory), future], axis=2)

    return apply


@compiled
def _hidden(rows: np.ndarray, x: np.ndarray, nearby: np.ndarray, advice: np.ndarray, y: np.ndarray) -> None:
    """Fill y (frames, runs, width) from the features x by the band network's first layer, frame by frame."""
    _, runs, width = y.shape
    for frame in range(len(y)):
        inputs = nn.band_inputs(x[frame], nearby, advice[frame], advice.shape[1] // runs)
        outputs, _ = nn.dense(rows, np.intp(0), inputs, inputs.shape[1], width)
        for run in range(runs):
            for i in range(width):
                y[frame, run, i] = max(outputs[run, i], np.float32(0))


def _between_frames(values: np.ndarray, steps: int) -> np.ndarray:
    """(1 + frames + 1, n) to (frames * steps, n), on straight lines between the middles of the frames."""
    lean = ((np.arange(steps, dtype=np.float32) + 0.5) / steps - 0.5)[:, None]
    slopes = np.diff(values, axis=0)[:, None]
    moved = np.minimum(lean, 0) * slopes[:-1] + np.maximum(lean, 0) * slopes[1:]
    return (values[1:-1, None] + moved).reshape(-1, values.shape[1])


@compiled
def _filtered(x: np.ndarray, settings: tuple, start: int, stop: int, cascade: np.ndarray) -> np.ndarray:
    """The parts of x from `start` to `stop`, each through the sections at its own scale and mix."""
    scale, mix = settings
    y = x[start * PART : stop * PART].copy()
    for part in range(start, stop):
        for k in range(len(cascade)):
            for lane in range(svf.LANES):
                cascade[k, svf.SCALE, lane] = scale[part, k, lane]
                cascade[k, svf.MIX, lane] = mix[part, k, lane]
        svf.flush_tiny(cascade)
        svf.run_skewed(y[(part - start) * PART : (part - start + 1) * PART], cascade)
    return y


@compiled
def _mix(x: np.ndarray, backward: np.ndarray, narrow: np.ndarray, share: float, centred: np.ndarray) -> None:
    """Turn `centred` into the output: x, with the change that the filters made, less a share of its offset."""
    for t in range(len(x)):
        centred[t] = x[t] + (np.float64(backward[-1 - t]) - narrow[t]) - share * (x[t] - centred[t])


class StudioEngine(GraphicEngine):
    """The engine of `studio`. A piece of many channels is large, so `run` makes only one copy of it."""

    passes = 2

    def __init__(self, weights: Weights) -> None:
        shape = self.architecture = weights.architecture
        super().__init__(*centres_and_q(shape.sections))
        self.block = shape.piece * FRAME or sys.maxsize
        self.ahead = shape.overlap * FRAME if shape.piece else 0
        self.margin = (shape.window - FRAME) // 2  # the window is centred on its frame
        self.analysis = nn.analysis_of(shape, np.hanning(shape.window))
        self.nearby = nn.nearby_features(shape)
        advice, hidden, out = nn.band_layers(weights, shape)
        self.embed = _linear(nn.linear(weights, "embed", shape.width, 2 * shape.bands))
        self.cell = _two_way(weights, "cell", shape.width)
        self.advice = _linear(advice)
        self.hidden = nn.packed([hidden])
        self.memory = _two_way(weights, "head.memory", shape.local_width)
        self.out = _linear(out)

    def new_state(self, channels: int) -> State:
        return State(self, channels)

    def _centred(self, x: np.ndarray, length: int, state: State) -> np.ndarray:
        """x less its offset, in whole frames, with the windows' margin at each end."""
        sound = np.pad(x, ((0, 0), (self.margin, -x.shape[1] % FRAME + self.margin)))
        for c in range(len(x) if self.architecture.remove_offset else 0):
            row = sound[c : c + 1, self.margin : self.margin + x.shape[1]]
            row[:, :length] = remove_offsets(row[:, :length], state.offsets[c:], True)
            row[:, length:] = remove_offsets(row[:, length:], state.offsets[c:].copy(), True)
        sound[:, : self.margin] = state.before
        state.before[:] = sound[:, length : length + self.margin]
        return sound

    def _wanted_db(self, sound: np.ndarray, piece: int, state: State) -> np.ndarray:
        """The gain that each band should have, (frames, sections)."""
        shape = self.architecture
        frames = (sound.shape[1] - 2 * self.margin) // FRAME
        features = _carried(partial(_features, sound, self.analysis), piece, frames, state.trackers)
        advice = self.advice(self.cell(np.maximum(self.embed(features[:, None]), 0), piece, state.memory))
        hidden = np.empty((frames, shape.runs, shape.local_width), np.float32)
        _hidden(self.hidden, features, self.nearby, advice.reshape(frames, -1), hidden)
        logits = self.out(self.memory(hidden, piece, state.memories))
        logits += advice.reshape(frames, shape.runs, -1)[..., : shape.group]
        wanted = shape.min_gain + (1 - shape.min_gain) * (1 + np.tanh(logits / 2)) / 2
        return 20 * np.log10(wanted).reshape(frames, -1)

    def _half_db(self, wanted_db: np.ndarray, alpha: float, limit_db: Limit, state: State) -> np.ndarray:
        """The stages' gains in one pass, faded in, with a neighbouring frame at each end."""
        half_db = (wanted_db if limit_db is None else wanted_db.clip(-limit_db)) @ self.steering.T / 2
        half_db[:, :-1] = half_db[:, :-1].clip(-MAX_SECTION_DB, MAX_SECTION_DB)
        if limit_db is not None:
            for frame in half_db:
                frame *= hold_sections(frame, self.tuning, self.q, limit_db / 2)
        half_db = np.pad(alpha * half_db, ((1, 1), (0, 0)), "edge")
        opening = half_db[: len(state.foreseen_db)]
        opening += np.linspace(1, 0, len(opening), endpoint=False)[:, None] * (state.foreseen_db - opening)
        return half_db

    def run(self, x: np.ndarray, state: State, alpha: float, limit: Limit, trace: np.ndarray) -> np.ndarray:
        if not x.size:
            return x
        length = min(x.shape[1], self.block)
        piece = -(-length // FRAME)
        sound = self._centred(x, length, state)
        wanted_db = self._wanted_db(sound, piece, state)[: piece + self.architecture.overlap // 4]
        half_db = self._half_db(wanted_db, alpha, limit, state)
        state.foreseen_db = half_db[piece:-1].copy()
        if len(trace):
            trace[:, GAIN] = half_db[1 : 1 + piece]

        half_db, g, q = (each.astype(np.float32) for each in (half_db, self.tuning, self.q))
        amplitude = np.exp(_between_frames(half_db[:, :-1], len(RAMP)) * np.float32(np.log(10) / 40))
        damping = 1 / (q * amplitude)
        settings = by_lane(1 / (1 + g * (g + damping))), by_lane(damping * (amplitude**2 - 1))
        mirrored = tuple(each[::-1].copy() for each in settings)
        broadband = _between_frames(10 ** (half_db[:, -1:] / 10), FRAME)[:, 0]
        parts = len(amplitude)
        for heard, row, cascade in zip(x[:, :length], sound[:, self.margin :], state.cascades):
            narrow = row[: parts * PART].astype(np.float32)
            y = _carried(partial(_filtered, narrow, settings), piece * len(RAMP), parts, cascade) * broadband
            y = _filtered(y[::-1].copy(), mirrored, 0, parts, self.at_rest[0].copy())
            _mix(heard, y, narrow, alpha * removable(limit), row)
        return sound[:, self.margin : self.margin + length]
