"""The zero-phase equaliser of chapter 26 as compiled code, one piece of a recording at a time.

The PyTorch model needs a whole recording in memory. This engine is instead given a *piece* of it, followed by
an *overlap* in which it sees what comes next, and it returns only the piece. The weights file holds both
lengths. The signal path cuts the pieces, and the controller sets the gains.
"""

import sys
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.filters.graphic import MAX_SECTION_DB, centres_and_q, steering_matrix
from tvf.kernels.compiling import compiled
from tvf.kernels.skewed import MIX, S1, S2, SCALE, SVF_LANES, SVF_POSITIONS, SVF_ROWS, TINY, TUNING, run_svfs
from tvf.models.architecture import FEATURES, RAMP
from tvf.models.weights import Weights
from tvf.runtime.controller import (
    WINDOW,
    Analysis,
    analysis_of,
    by_gate,
    dense,
    fft_tables,
    gru_update,
    linear,
    measure,
    nearby_features,
    packed,
    padded_width,
    power_spectrum,
    relu,
)
from tvf.runtime.engine import hold_sections, removable
from tvf.runtime.paper import GAIN
from tvf.runtime.plus import OFFSET, PART, graphic_trace, remove_offsets

# From a stretch of sound to the gain that each band should have, in every frame of it. This is the network of
# chapter 26 without PyTorch. It is given a *piece* of a recording, followed by an *overlap*: the opening of
# the next piece. Whatever runs forward in time is carried on from the end of the last piece, so it is nearly
# as it would be on the whole recording. Whatever runs backward starts afresh at the end of the overlap.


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


def _between_frames(values: np.ndarray, steps: int) -> np.ndarray:
    """(1 + frames + 1, n), which has a neighbour at each end, to (frames * steps, n).

    Each gain belongs to the middle of its frame, and moves in a straight line to the next.
    """
    lean = ((np.arange(steps, dtype=np.float32) + 0.5) / steps - 0.5)[:, None]
    middle, slopes = values[1:-1, None], np.diff(values, axis=0)[:, None]
    moved = np.minimum(lean, 0) * slopes[:-1] + np.maximum(lean, 0) * slopes[1:]
    return (middle + moved).reshape(-1, values.shape[1])


def _by_lane(values: np.ndarray) -> np.ndarray:
    """(..., sections) to (..., groups, SVF_LANES).

    The kernel runs sixteen sections at once, in an order of its own. Spare places get a mix of zero, which
    lets the sound through unchanged.
    """
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % SVF_LANES)])
    groups = padded.reshape(*values.shape[:-1], -1, SVF_LANES)
    return np.ascontiguousarray(groups[..., SVF_POSITIONS[0].astype(int)], np.float32)


@compiled
def _filtered(
    x: np.ndarray, scale: np.ndarray, mix: np.ndarray, start: int, stop: int, cascade: np.ndarray
) -> np.ndarray:
    """The parts of x from `start` to `stop`, each through the sections at its own gains."""
    y = x[start * PART : stop * PART].copy()
    for part in range(start, stop):
        for k in range(len(cascade)):
            for lane in range(SVF_LANES):
                cascade[k, SCALE, lane], cascade[k, MIX, lane] = scale[part, k, lane], mix[part, k, lane]
                cascade[k, S1, lane] *= abs(cascade[k, S1, lane]) > TINY
                cascade[k, S2, lane] *= abs(cascade[k, S2, lane]) > TINY
        run_svfs(y[(part - start) * PART : (part - start + 1) * PART], cascade)
    return y


class _Equaliser:
    """The fixed sections, run forward and then backward."""

    def __init__(self, sections: int) -> None:
        self.freq_hz, self.q = centres_and_q(sections)
        self.steering = steering_matrix(self.freq_hz, self.q)
        self.tuning = np.tan(np.pi * self.freq_hz / SAMPLE_RATE)
        self.at_rest = np.zeros((-(-sections // SVF_LANES), len(SVF_ROWS), SVF_LANES), np.float32)
        self.at_rest[:, TUNING] = _by_lane(self.tuning)

    def steered(self, wanted_db: np.ndarray, limit_db: float | None) -> np.ndarray:
        """The gains of one pass, (frames, sections + 1), with the broadband gain last."""
        half_db = (wanted_db if limit_db is None else wanted_db.clip(-limit_db)) @ self.steering.T / 2
        half_db[:, :-1] = half_db[:, :-1].clip(-MAX_SECTION_DB, MAX_SECTION_DB)
        if limit_db is not None:
            for frame in half_db:
                frame *= hold_sections(frame, self.tuning, self.q, limit_db / 2)
        return half_db

    def both_ways(
        self, sound: np.ndarray, half_db: np.ndarray, piece: int, cascades: np.ndarray
    ) -> np.ndarray:
        """Filter float32 (channels, samples). `half_db` has a neighbouring frame at each end."""
        half_db, g, q = (each.astype(np.float32) for each in (half_db, self.tuning, self.q))
        amplitude = np.exp(_between_frames(half_db[:, :-1], len(RAMP)) * np.float32(np.log(10) / 40))
        damping, parts = 1 / (q * amplitude), len(amplitude)
        scale, mix = _by_lane(1 / (1 + g * (g + damping))), _by_lane(damping * (amplitude**2 - 1))
        broadband, backward = _between_frames(10 ** (half_db[:, -1:] / 10), FRAME)[:, 0], []
        for x, cascade in zip(sound, cascades):
            forward = carried(partial(_filtered, x, scale, mix), piece * len(RAMP), parts, cascade)
            mirrored = (each[::-1].copy() for each in (forward * broadband, scale, mix))
            backward.append(_filtered(*mirrored, 0, parts, self.at_rest.copy())[::-1])
        return np.stack(backward)


@dataclass
class StudioState:
    """What one controller, and the channels that it steers, carry to the next piece.

    Two neighbouring pieces each find gains for the frames in their overlap, and these differ a little. So the
    opening of a piece fades from the gains that the last piece foresaw to its own, over a quarter of the
    overlap. The backward pass starts from rest at the end of that fade, which leaves its ringing time to die
    away before it reaches the piece.
    """

    offsets: np.ndarray  # an OFFSET for each channel
    memory: Memory
    cascades: np.ndarray  # of the forward pass, for each channel
    foreseen_db: np.ndarray | None = None  # for the last frame of the last piece, and those of the fade


def _faded(half_db: np.ndarray, foreseen_db: np.ndarray | None) -> np.ndarray:
    """The gains with their opening faded in, and a neighbouring frame at each end."""
    padded = np.pad(half_db, ((1, 1), (0, 0)), "edge")
    if foreseen_db is not None:
        share = np.linspace(1, 0, len(foreseen_db), endpoint=False)[:, None]
        padded[: len(share)] += share * (foreseen_db - padded[: len(share)])
    return padded


class StudioEngine:
    """The constants of one set of weights. It holds no state, so recordings can share it."""

    blends, passes = False, 2

    def __init__(self, weights: Weights) -> None:
        shape = self.architecture = weights.architecture
        self.block, self.ahead = (
            (shape.piece * FRAME, shape.overlap * FRAME) if shape.piece else (sys.maxsize, 0)
        )
        self.kinds = [*["peaking"] * shape.sections, "broadband"]
        self.controller, self.equaliser = TwoWayController(weights), _Equaliser(shape.sections)

    def new_state(self, channels: int = 1) -> StudioState:
        """The state of linked channels that have heard nothing."""
        cascades = np.stack([self.equaliser.at_rest] * channels)
        return StudioState(np.zeros(channels, OFFSET), self.controller.new_memory(channels), cascades)

    def new_trace(self, frames: int) -> np.ndarray:
        """Room for the gains of one pass in every frame."""
        return graphic_trace(frames, self.equaliser.freq_hz, self.equaliser.q)

    def run(
        self, x: np.ndarray, state: StudioState, alpha: float, limit_db: float | None, trace: np.ndarray
    ) -> np.ndarray:
        """Denoise the first `block` samples of float64 (channels, samples). The rest are the overlap."""
        if not x.size:
            return x
        shape, length = self.architecture, min(x.shape[1], self.block)
        piece = -(-length // FRAME)

        def centred(start: int, stop: int, offsets: np.ndarray) -> np.ndarray:
            return remove_offsets(x[:, start:stop].copy(), offsets, shape.remove_offset).T

        sound = np.pad(
            carried(centred, length, x.shape[1], state.offsets).T, ((0, 0), (0, -x.shape[1] % FRAME))
        )
        wanted_db = self.controller.gains_db(sound, piece, state.memory)[: piece + shape.overlap // 4]
        half_db = _faded(alpha * self.equaliser.steered(wanted_db, limit_db), state.foreseen_db)
        state.foreseen_db = half_db[piece:-1].copy()
        if len(trace):
            trace[:, GAIN] = half_db[1 : 1 + piece]
        narrow = np.ascontiguousarray(sound[:, : len(wanted_db) * FRAME], np.float32)
        change = self.equaliser.both_ways(narrow, half_db, piece, state.cascades)[:, :length].astype(float)
        change -= narrow[:, :length]
        x, sound = x[:, :length], sound[:, :length]
        return x + change - alpha * removable(limit_db) * (x - sound)
