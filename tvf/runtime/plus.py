"""The plus family as compiled code, with no PyTorch.

This is chapter 22 again, one frame at a time: the controller says what each band should do, and the code here
makes the sections do it. Tests hold it equal to the PyTorch model.
"""

import math
from typing import NamedTuple

import numpy as np

from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.filters.graphic import MAX_SECTION_DB, centres_and_q, steering_matrix
from tvf.kernels.compiling import call_as, compiled, inlined
from tvf.kernels.skewed import MIX, S1, S2, SCALE, SVF_LANE_OF, SVF_LANES, SVF_ROWS, TINY, TUNING, run_svfs
from tvf.models.architecture import (
    FEATURES,
    OFFSET_MEMORY,
    OFFSET_STILL,
    RAMP,
    band_strengths,
)
from tvf.models.weights import Weights
from tvf.runtime.controller import (
    Analysis,
    Network,
    analysis_of,
    decide,
    fft_tables,
    measure,
    nearby_features,
    new_memories,
    power_spectrum,
    read_layers,
    sigmoid,
)
from tvf.runtime.engine import hold_sections
from tvf.runtime.paper import FREQUENCY, GAIN, KNOBS, QUALITY

PART = FRAME // len(RAMP)
FINE_PART = 4  # in a frame where alpha has moved
GLIDE = FRAME // 2  # samples that the broadband gain takes to move
NEPERS = math.log(10) / 20  # in one dB
WANTED, START, END = GAIN_ROWS = range(3)  # by band, and by section at the two ends of the frame's ramp


class PlusConstants(NamedTuple):
    """What every stream of one model shares."""

    tables: np.ndarray  # of the FFT
    analysis: Analysis
    network: Network
    decay: np.ndarray | None  # of an FWP cell
    nearby: np.ndarray | None  # what the band network sees
    strengths: np.ndarray  # the scale on each band's cut
    steering: np.ndarray  # from the bands' gains to the sections' and, last, the broadband gain
    tuning: np.ndarray  # each section's g
    q: np.ndarray
    min_gain: float
    live: bool
    remove_offset: bool


# Compiled code cannot assign to a tuple's field, so the single numbers that change are the fields of NumPy
# records.
CLOCK = np.dtype(
    [
        ("place", np.int64),  # in the frame
        ("heard", np.int64),  # frames
        ("alpha", np.float64),  # of this frame, or negative before the first
        ("last_alpha", np.float64),
    ]
)
OFFSET = np.dtype(
    [
        ("estimate", np.float64),
        ("previous", np.float64),  # sample
        ("still", np.int64),  # how often it has been repeated
        ("count", np.int64),  # of the samples in the estimate
    ]
)


class PlusState(NamedTuple):
    """What one controller, and the channels that it steers, remember."""

    clock: np.ndarray  # one CLOCK
    offsets: np.ndarray  # an OFFSET for each channel
    history: np.ndarray  # (channels, window)
    trails: np.ndarray  # (trackers, bands)
    recent: np.ndarray  # (frames, bands) of log energy
    least: np.ndarray  # (bands,): the minimum of those
    memory: np.ndarray  # of the controller's cell
    memories: np.ndarray  # of the band network's runs
    gains_db: np.ndarray  # (GAIN_ROWS, sections + 1); the last column is the broadband gain
    cascades: np.ndarray  # (channels, groups, SVF_ROWS, SVF_LANES)


@compiled
def remove_offsets(x: np.ndarray, offsets: np.ndarray, remove: bool) -> np.ndarray:
    """x (channels, samples) less each channel's running offset, if it is to be removed.

    The filters and the controller get the sound without its DC offset. The estimate is a running mean that
    starts again after digital silence.
    """
    if not remove:
        return x
    centred = np.empty(x.shape)
    for channel in range(len(x)):
        offset = offsets[channel]
        estimate, previous, still, count = offset.estimate, offset.previous, offset.still, offset.count
        for t in range(x.shape[1]):
            sample = x[channel, t]
            if count == OFFSET_MEMORY and sample != previous:  # as nearly always, and with no division
                still, estimate = 0, estimate * (1 - 1 / OFFSET_MEMORY) + sample / OFFSET_MEMORY
            else:
                still = min(still + 1, OFFSET_STILL) if count and sample == previous else 0
                count = 1 if still == OFFSET_STILL else min(count + 1, OFFSET_MEMORY)
                estimate = sample if count == 1 else estimate + (sample - estimate) / count
            centred[channel, t], previous = sample - estimate, sample
        offset.estimate, offset.previous, offset.still, offset.count = estimate, previous, still, count
    return centred


@compiled
def _note(x: np.ndarray, start: int, count: int, history: np.ndarray, place: int) -> None:
    """Put `count` samples into the history's last frame, at `place`. Those past the end of x are zeros."""
    for channel in range(len(x)):
        source, target = x[channel][start:], history[channel][history.shape[1] - FRAME + place :]
        if place == 0:  # make room first
            older, newer = history[channel], history[channel][FRAME:]
            for i in range(len(newer)):
                older[i] = newer[i]
        for i in range(min(count, len(source))):
            target[i] = source[i]
        for i in range(len(source), count):
            target[i] = 0


@inlined
def _listen(fixed: PlusConstants, state: PlusState) -> None:
    """Run the controller on the history, and set the gain that each band wants."""
    clock, power = state.clock[0], power_spectrum(state.history, fixed.tables)
    features = measure(power, fixed.analysis, state.trails, state.recent, state.least, clock.heard)
    logits = decide(features, fixed.network, fixed.decay, fixed.nearby, state.memory, state.memories)
    for k in range(len(fixed.strengths)):
        wanted = fixed.min_gain + (1 - fixed.min_gain) * sigmoid(logits[0, k])
        state.gains_db[WANTED, k] = fixed.strengths[k] * math.log(np.float32(wanted)) / NEPERS
    clock.heard += 1


@compiled
def _aim(gains_db: np.ndarray, steering: np.ndarray, limit_db: float) -> None:
    """Begin a frame: the ramp starts where the last one ended, and ends where the bands get what they want.

    Alpha scales the gains in dB, after the limit has had its say, so it takes effect through the ramp.
    """
    sections = steering.shape[1]
    for k in range(sections + 1):
        total = 0.0
        for j in range(sections):
            total += steering[k, j] * max(gains_db[WANTED, j], -limit_db)
        gains_db[START, k] = gains_db[END, k]
        gains_db[END, k] = total if k == sections else min(max(total, -MAX_SECTION_DB), MAX_SECTION_DB)


@compiled
def _tune(
    cascades: np.ndarray, gains_db: np.ndarray, share: float, tuning: np.ndarray, q: np.ndarray
) -> None:
    """Set every channel's sections to the gains that lie `share` of the way along the ramp."""
    for k in range(len(q)):
        gain_db = gains_db[START, k] + share * (gains_db[END, k] - gains_db[START, k])
        amplitude = np.float64(math.exp(np.float32(gain_db * (NEPERS / 2))))
        g, damping = tuning[k], 1 / (q[k] * amplitude)
        group, lane = k // SVF_LANES, SVF_LANE_OF[k % SVF_LANES]
        for channel in range(len(cascades)):
            cascades[channel, group, TUNING, lane] = g
            cascades[channel, group, SCALE, lane] = 1 / (1 + g * (g + damping))
            cascades[channel, group, MIX, lane] = damping * (amplitude * amplitude - 1)


@inlined
def _filter(
    x: np.ndarray,
    centred: np.ndarray,
    y: np.ndarray,
    scratch: np.ndarray,
    cascade: np.ndarray,
    place: int,
    gain: tuple[float, float],
    removed: tuple[float, float],
) -> None:
    """Fill y, which starts at `place` in its frame. `gain` and `removed` are the two ends of a glide.

    The sections work in single precision. We add to the input only the change that they make, so at alpha 0
    every digit of it comes through. The offset is taken out of the output by a share that follows alpha.
    """
    (first_gain, last_gain), (first_removed, last_removed) = gain, removed
    flow = scratch[: len(y)]
    for i in range(len(y)):
        flow[i] = centred[i]
    run_svfs(flow, cascade)
    for i in range(len(y)):
        share = min(np.int32(place + i + 1) / GLIDE, 1.0)
        change = flow[i] * (first_gain + (last_gain - first_gain) * share) - np.float32(centred[i])
        y[i] = x[i] + change - (first_removed + (last_removed - first_removed) * share) * (x[i] - centred[i])
    if place + len(y) == FRAME:
        for k in range(len(cascade)):
            for lane in range(SVF_LANES):
                cascade[k, S1, lane] *= abs(cascade[k, S1, lane]) > TINY
                cascade[k, S2, lane] *= abs(cascade[k, S2, lane]) > TINY


@compiled
def _run(
    x: np.ndarray,
    alpha: float,
    limit_db: float | None,
    trace: np.ndarray,
    fixed: PlusConstants,
    state: PlusState,
) -> np.ndarray:
    """A frame is filtered in parts, between which the coefficients move. A jump in alpha can be far larger than
    the model's own moves, so that frame takes much finer steps. A live model may stop anywhere in a part, and
    is steered by the frame that it has just played.
    """
    clock, gains_db, history = state.clock[0], state.gains_db, state.history
    centred, y, t = remove_offsets(x, state.offsets, fixed.remove_offset), np.empty(x.shape), np.intp(0)
    scratch = np.empty(FRAME, np.float32)
    removable = 1.0 if limit_db is None else 1 - math.exp(-limit_db * NEPERS)
    while t < x.shape[1]:
        place = clock.place
        if place == 0:
            if not fixed.live:
                _note(centred, t, np.intp(FRAME), history, place)
            if not fixed.live or clock.alpha >= 0:
                _listen(fixed, state)
            _aim(gains_db, fixed.steering, math.inf if limit_db is None else limit_db)
            strength = alpha
            if limit_db is not None:
                strength *= hold_sections(gains_db[END], fixed.tuning, fixed.q, limit_db)
            for k in range(gains_db.shape[1]):
                gains_db[END, k] *= strength
                if len(trace):
                    trace[t // FRAME, GAIN, k] = gains_db[END, k]
            clock.last_alpha, clock.alpha = alpha if clock.alpha < 0 else clock.alpha, alpha
        size = PART if clock.alpha == clock.last_alpha else FINE_PART
        share = RAMP[place // PART] if size == PART else min((place // size + 1) * size / GLIDE, 1.0)
        end = min(x.shape[1], t + (FRAME - place if share == 1 else size - place % size))
        if fixed.live:
            _note(centred, t, end - t, history, place)
        if place % size == 0:
            _tune(state.cascades, gains_db, share, fixed.tuning, fixed.q)
        gain = math.exp(gains_db[START, -1] * NEPERS), math.exp(gains_db[END, -1] * NEPERS)
        removed = removable * clock.last_alpha, removable * clock.alpha
        for c in range(len(x)):
            cascade = state.cascades[c]
            _filter(x[c][t:end], centred[c][t:end], y[c][t:end], scratch, cascade, place, gain, removed)
        t, clock.place = end, (place + end - t) % FRAME
    return y


def graphic_trace(frames: int, freq_hz: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Room for the gains of every frame. The other knobs never move, so they are filled in now."""
    trace = np.full((frames, len(KNOBS), len(q) + 1), np.nan)
    trace[:, FREQUENCY, :-1], trace[:, QUALITY, :-1] = freq_hz, q
    return trace


class PlusEngine:
    """The constants of one set of weights. It holds no state, so streams can share it."""

    blends, ahead, passes = False, 0, 1

    def __init__(self, weights: Weights) -> None:
        shape = self.architecture = weights.architecture
        shape.require_filters()
        self.sections, self.block = shape.sections, 1 if shape.live else FRAME
        self.kinds = [*["peaking"] * self.sections, "broadband"]
        self.freq_hz, self.q = centres_and_q(self.sections, shape.spacing)
        self.steering = steering_matrix(self.freq_hz, self.q)
        self.layers, self.decay, network = read_layers(weights)
        self.constants = PlusConstants(
            tables=fft_tables(shape.window),
            analysis=analysis_of(shape),
            network=network,
            decay=self.decay if shape.cell == "fwp" else None,
            nearby=nearby_features(shape) if shape.local else None,
            strengths=band_strengths(shape).astype(float),
            steering=self.steering,
            tuning=np.tan(np.pi * self.freq_hz / SAMPLE_RATE),
            q=self.q,
            min_gain=float(shape.min_gain),
            live=bool(shape.live),
            remove_offset=bool(shape.remove_offset),
        )

    def new_state(self, channels: int = 1) -> PlusState:
        """The state of linked channels that have heard nothing."""
        shape, clock = self.architecture, np.zeros(1, CLOCK)
        memory, memories = new_memories(shape)
        clock["alpha"] = -1
        return PlusState(
            clock=clock,
            offsets=np.zeros(channels, OFFSET),
            history=np.zeros((channels, shape.window)),
            trails=np.zeros((FEATURES, shape.bands)),
            recent=np.zeros((max(shape.recovery, 1), shape.bands)),
            least=np.zeros(shape.bands),
            memory=memory,
            memories=memories,
            gains_db=np.zeros((len(GAIN_ROWS), self.sections + 1)),
            cascades=np.zeros(
                (channels, -(-self.sections // SVF_LANES), len(SVF_ROWS), SVF_LANES), np.float32
            ),
        )

    def new_trace(self, frames: int) -> np.ndarray:
        """Room for the gains of every frame."""
        return graphic_trace(frames, self.freq_hz, self.q)

    def run(
        self, x: np.ndarray, state: PlusState, alpha: float, limit_db: float | None, trace: np.ndarray
    ) -> np.ndarray:
        """Denoise float64 (channels, samples). Only the last call may end partway through a `block`."""
        x, fixed = np.ascontiguousarray(x, np.float64), self.constants
        absent = limit_db is None, fixed.decay is None, fixed.nearby is None
        return call_as(absent, _run, x, float(alpha), limit_db, trace, fixed, state)
