"""The zero-phase equaliser of chapter 26 as compiled code.

The controller decides on one *piece* of a recording at a time, and first hears an *overlap*, the opening of the
next piece. The weights file holds both lengths. Whatever runs forward in time is carried on from the end of
the last piece. Whatever runs backward starts afresh in the overlap. Neighbouring pieces find slightly different
gains there, so a piece fades in from those that the last one foresaw, over a quarter of the overlap.

The controller keeps only features, so the sound can wait elsewhere, and is filtered in short blocks.
"""

import sys

import numpy as np

from tvf.filters.bands import SAMPLE_RATE
from tvf.filters.graphic import MAX_SECTION_DB
from tvf.kernels import svf
from tvf.kernels.compiling import compiled
from tvf.kernels.simd import aligned, divide, fill, load, store
from tvf.models.architecture import FEATURES, RAMP, analysis_edges
from tvf.models.weights import Weights
from tvf.runtime import controller as nn
from tvf.runtime.engine import GAIN, Limit, removable
from tvf.runtime.plus import OFFSET, GraphicEngine, by_lane, hold_sections, remove_offsets

BLOCK = 160  # frames that are filtered at a time
RUN_IN = 32  # frames after a block, in which the ringing of the backward pass's start dies away
LANES = 32  # sections, or runs of the band network, that are computed side by side
WAYS = ("", "_reverse")  # the suffixes of a two-way GRU's tensors


class State:
    """What the controller and the filters carry on."""

    def __init__(self, engine: "StudioEngine", channels: int) -> None:
        shape = engine.architecture
        self.heard_offsets = np.zeros(channels, OFFSET)
        self.unread = np.zeros((channels, engine.margin))  # from the start of the next frame's window
        self.trackers = nn.new_trackers(shape)
        self.features: list[np.ndarray] = []  # of the frames that have no gains yet
        self.memory = nn.new_memory(1, shape.width // 2)
        self.memories = aligned(shape.local_width // 2, engine.places.shape[1])
        self.foreseen_db = np.empty((0, shape.sections), np.float32)  # for the frames of the next fade
        self.wanted_db = self.foreseen_db  # for the last frame that was filtered, and those that wait
        self.offsets = np.zeros(channels, OFFSET)
        self.cascades = engine.at_rest.repeat(channels, axis=0)


@compiled
def _features(
    x: np.ndarray, analysis: nn.Analysis, zoom: float, frame: int, state: nn.Trackers
) -> np.ndarray:
    """(frames, trackers * bands), for each whole window of x. The spectrum is read at every `zoom` bins."""
    frames = max((x.shape[1] - analysis.tables.shape[1]) // frame + 1, 0)
    features = np.empty((frames, state.trails.size), np.float32)
    power = np.zeros(int(analysis.edges[-1]) + 1)
    for n in range(frames):
        fine = nn.power_spectrum(x, n * frame, analysis.tables)
        for k in range(min(len(power), int((len(fine) - 1) / zoom))):
            below = int(k * zoom)
            power[k] = fine[below] + (k * zoom - below) * (fine[below + 1] - fine[below])
        nn.measure(power, analysis, state, features[n])
    return features


@compiled
def _sweep(rows: np.ndarray, x: np.ndarray, start: int, stop: int, memory: np.ndarray, y: np.ndarray) -> None:
    """Fill y (frames, width / 2) with a GRU's outputs, from frame `start` up or down to just before `stop`."""
    for frame in range(start, stop, 1 if stop > start else -1):
        nn.gru_step(rows, np.intp(0), x[frame : frame + 1], 2 * y.shape[1], y.shape[1], memory)
        for i in range(y.shape[1]):
            y[frame, i] = memory[0, i]


@compiled
def _across(layer: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Apply a linear layer to each column of x. With a run in each lane, no narrow layer needs padding."""
    for lane in range(0, x.shape[1], LANES):
        for first in range(0, len(y), 2):
            second = min(first + 1, len(y) - 1)
            like = load(x, (0, lane), LANES)
            a, b = fill(like, layer[0, first]), fill(like, layer[0, second])
            for i in range(len(x)):
                inputs = load(x, (i, lane), LANES)
                a += inputs * fill(a, layer[1 + i, np.uintp(first)])
                b += inputs * fill(b, layer[1 + i, np.uintp(second)])
            store(y, (first, lane), a)
            store(y, (second, lane), b)


@compiled
def _hidden(layer: np.ndarray, x: np.ndarray, advice: np.ndarray, places: np.ndarray, y: np.ndarray) -> None:
    """Fill y (frames, width, lanes) by the band network's first layer, from `places` in x and the advice."""
    inputs = np.empty(places.shape, np.float32)
    for frame in range(len(y)):
        sources = np.concatenate((x[frame], advice[frame]))
        for i in range(len(places)):
            for lane in range(places.shape[1]):
                inputs[i, lane] = sources[places[i, lane]]
        _across(layer, inputs, y[frame])
        nn.relu(y[frame])


@compiled
def _band_sweep(
    layers: tuple, x: np.ndarray, start: int, stop: int, memory: np.ndarray, y: np.ndarray
) -> None:
    """`_sweep` for the band network. It fills y (frames, group, lanes) with this direction's share of the logits."""
    new = np.empty((3 * len(memory), memory.shape[1]), np.float32)
    old = np.empty_like(new)
    for frame in range(start, stop, 1 if stop > start else -1):
        _across(layers[0], x[frame], new)
        _across(layers[1], memory, old)
        nn.gru_update(new.ravel(), old.ravel(), memory.ravel())
        _across(layers[2], memory, y[frame])


def _between_frames(values: np.ndarray, steps: int) -> np.ndarray:
    """(1 + frames + 1, n) to (frames * steps, n), on straight lines between the middles of the frames."""
    lean = (np.arange(steps, dtype=np.float32) + 0.5) / steps - 0.5
    shares = np.stack([(-lean).clip(0), 1 - abs(lean), lean.clip(0)], axis=1)
    return (shares @ np.stack([values[:-2], values[1:-1], values[2:]], axis=1)).reshape(-1, values.shape[1])


@compiled
def _filter(y: np.ndarray, amplitudes: np.ndarray, widths: np.ndarray, cascade: np.ndarray) -> None:
    """Filter y (parts, samples) in place, each part through bells at its own amplitudes. A width is 1 / Q."""
    for part in range(len(y)):
        for k in range(len(cascade)):
            g, amplitude = load(cascade, (k, svf.TUNING), LANES), load(amplitudes, (part, k * LANES), LANES)
            one, damping = fill(g, 1.0), divide(load(widths, (k,), LANES), amplitude)
            store(cascade, (k, svf.SCALE), divide(one, one + g * (g + damping)))
            store(cascade, (k, svf.MIX), damping * (amplitude * amplitude - one))
        svf.flush_tiny(cascade)
        svf.run_skewed(y[part], cascade, LANES)


@compiled
def _mix(x: np.ndarray, centred: np.ndarray, backward: np.ndarray, share: float, y: np.ndarray) -> None:
    """Fill y with x, with the change that the filters made, less a share of its offset."""
    for t in range(len(y)):
        y[t] = x[t] + (np.float64(backward[-1 - t]) - np.float32(centred[t])) - share * (x[t] - centred[t])


class StudioEngine(GraphicEngine):
    """The engine of `studio`."""

    passes = 2

    def __init__(self, weights: Weights, rate: float = SAMPLE_RATE) -> None:
        shape = weights.architecture
        super().__init__(shape, rate, LANES)
        self.block = BLOCK * self.frame
        self.ahead = RUN_IN * self.frame
        self.piece = shape.piece or sys.maxsize

        # Its narrowest bands are single bins, which tell a voice's harmonics apart, and sums of fractional bins
        # would blur them. So where the bins of 48 kHz fall between ours, they are read from a finer spectrum.
        ratio = rate / SAMPLE_RATE
        size = self.fft_size if self.fft_size == ratio * shape.window else 2 * self.fft_size
        self.zoom = size / (ratio * shape.window)
        padding = (size - self.window) // 2
        taper = np.pad(np.hanning(size - 2 * padding) / ratio, padding)
        self.analysis = nn.analysis_of(shape, taper, analysis_edges(shape).astype(float))
        self.margin = (size - self.frame) // 2  # the window is centred on its frame
        self.reach = (self.piece + shape.overlap + BLOCK + RUN_IN) * self.frame + size

        self.embed = nn.packed([nn.linear(weights, "embed", shape.width, 2 * shape.bands)])
        cells = (nn.gru_layers(weights, "cell", shape.width, shape.width // 2, way) for way in WAYS)
        self.cells = [nn.packed(nn.by_gate(layers)) for layers in cells]

        advice, hidden, out = nn.band_layers(weights, shape)
        self.advice = nn.packed([advice])
        self.hidden = hidden.copy()
        self.band_cells = []
        for way, half in zip(WAYS, np.split(out[1:], 2)):  # each direction adds half of the last layer's bias
            layers = nn.gru_layers(weights, "head.memory", shape.local_width, len(half), way)
            self.band_cells.append(tuple(layer.copy() for layer in (*layers, np.vstack([out[0] / 2, half]))))
        advised = FEATURES * shape.bands + np.arange(shape.runs * shape.context).reshape(shape.runs, -1)
        places = np.hstack([nn.nearby_features(shape), advised]).T  # among the features and then the advice
        self.places = np.pad(places, ((0, 0), (0, -shape.runs % LANES))).astype(np.uint32, order="C")

    def new_state(self, channels: int) -> State:
        return State(self, channels)

    def _centred(self, x: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return remove_offsets(np.ascontiguousarray(x), offsets, self.frame, self.architecture.remove_offset)

    def _advice(self, features: np.ndarray, piece: int, memory: np.ndarray) -> np.ndarray:
        """What the controller tells the band network, (frames, runs * context)."""
        shape = self.architecture
        frames = len(features)
        x = nn.dense(self.embed, 0, features, 2 * shape.bands, shape.width)[0].clip(0)
        past, future = np.empty((2, frames, shape.width // 2), np.float32)
        _sweep(self.cells[0], x, 0, piece, memory, past)
        _sweep(self.cells[0], x, piece, frames, memory.copy(), past)
        _sweep(self.cells[1], x, frames - 1, -1, np.zeros_like(memory), future)
        outputs = shape.runs * shape.context
        advice, _ = nn.dense(self.advice, 0, np.hstack([past, future]), shape.width, outputs)
        return np.ascontiguousarray(advice[:, :outputs])

    def _decide(self, features: np.ndarray, state: State) -> None:
        """Find the gain that each band should have, in the piece with which these features begin."""
        shape = self.architecture
        frames = len(features)
        piece = min(self.piece, frames)
        count = min(piece + shape.overlap // 4, frames)
        advice = self._advice(features, piece, state.memory)
        x = aligned(frames, shape.local_width, self.places.shape[1])
        _hidden(self.hidden, features, advice, self.places, x)
        past, future = np.empty((2, frames, shape.group, x.shape[2]), np.float32)
        _band_sweep(self.band_cells[0], x, 0, piece, state.memories, past)
        _band_sweep(self.band_cells[0], x, piece, count, state.memories.copy(), past)
        _band_sweep(self.band_cells[1], x, frames - 1, -1, np.zeros_like(state.memories), future)
        logits = (past[:count] + future[:count]).swapaxes(1, 2)[:, : shape.runs]
        logits += advice[:count].reshape(count, shape.runs, -1)[..., : shape.group]
        wanted = shape.min_gain + (1 - shape.min_gain) * (1 + np.tanh(logits / 2)) / 2
        wanted_db = 20 * np.log10(wanted).reshape(count, -1)
        opening = wanted_db[: len(state.foreseen_db)]
        opening += np.linspace(1, 0, len(opening) + 2)[1:-1, None] * (state.foreseen_db - opening)
        earlier_db = state.wanted_db if len(state.wanted_db) else wanted_db[:1]
        state.wanted_db = np.concatenate([earlier_db, wanted_db[:piece]])
        state.foreseen_db = wanted_db[piece:]

    def listen(self, x: np.ndarray, state: State, final: bool) -> int:
        sound = np.concatenate([state.unread, self._centred(x, state.heard_offsets)], axis=1)
        if final:
            sound = np.pad(sound, ((0, 0), (0, (self.margin - sound.shape[1]) % self.frame + self.margin)))
        features = _features(sound, self.analysis, self.zoom, self.frame, state.trackers)
        state.features.extend(features)
        state.unread = sound[:, len(features) * self.frame :].copy()
        needed = self.piece + self.architecture.overlap
        while len(state.features) >= (1 if final else needed):
            self._decide(np.array(state.features[:needed]), state)
            del state.features[: self.piece]
        return (len(state.features) + 1) * self.frame + state.unread.shape[1] - self.margin

    def _half_db(self, wanted_db: np.ndarray, limit_db: Limit) -> np.ndarray:
        """The stages' gains in one pass."""
        half_db = (wanted_db if limit_db is None else wanted_db.clip(-limit_db)) @ self.steering.T / 2
        half_db[:, :-1] = half_db[:, :-1].clip(-MAX_SECTION_DB, MAX_SECTION_DB)
        if limit_db is not None:
            for frame in half_db:
                frame *= hold_sections(frame, self.tuning, self.q, limit_db / 2)
        return half_db

    def run(self, x: np.ndarray, state: State, alpha: float, limit: Limit, trace: np.ndarray) -> np.ndarray:
        frames = -(-x.shape[1] // self.frame)
        with_neighbours = state.wanted_db.take(np.arange(frames + 2), axis=0, mode="clip")
        state.wanted_db = state.wanted_db[BLOCK:]
        half_db = alpha * self._half_db(with_neighbours, limit)
        if len(trace):
            trace[:, GAIN] = half_db[1 : 1 + len(trace)]

        logs = by_lane(half_db[:, :-1] * np.log(10) / 40, LANES).reshape(len(half_db), -1)
        amplitudes = np.exp(_between_frames(logs, len(RAMP)))
        widths = by_lane(1 / self.q, LANES)
        gains = 10 ** (half_db[:, -1:].astype(np.float32) / 10)
        broadband = _between_frames(gains, self.frame).reshape(-1, self.part)
        end = BLOCK * len(RAMP)
        y = np.empty((len(x), min(x.shape[1], self.block)))
        for c, cascade in enumerate(state.cascades):
            centred = self._centred(x[c : c + 1, : self.block], state.offsets[c:])
            run_in = self._centred(x[c : c + 1, self.block :], state.offsets[c:].copy())
            sound = np.zeros(broadband.shape, np.float32)
            np.concatenate([centred[0], run_in[0]], out=sound.ravel()[: x.shape[1]])
            _filter(sound[:end], amplitudes, widths, cascade)
            _filter(sound[end:], amplitudes[end:], widths, cascade.copy())
            sound = np.flip(sound * broadband).copy()
            _filter(sound, amplitudes[::-1].copy(), widths, self.at_rest[0].copy())
            _mix(x[c], centred[0], sound.ravel(), alpha * removable(limit), y[c])
        return y
