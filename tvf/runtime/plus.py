"""The plus family as compiled code. This is chapters 22 and 28 again, one frame at a time.

The controller says what each band should do, and the sections of a graphic equaliser do it.
"""

import math
from typing import NamedTuple

import numpy as np

from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.filters.graphic import MAX_SECTION_DB, centres_and_q, steering_matrix
from tvf.kernels import svf
from tvf.kernels.compiling import call_as, compiled
from tvf.kernels.svf import LANES
from tvf.models.architecture import (
    OFFSET_MEMORY,
    RAMP,
    Architecture,
    analysis_edges,
    analysis_window,
    band_strengths,
)
from tvf.models.weights import Weights
from tvf.runtime import controller as nn
from tvf.runtime.engine import FREQUENCY, GAIN, KNOBS, QUALITY, Engine, Limit

FINE_PART = 4  # samples between moves of the coefficients after alpha has changed, which can be a large jump
HIGHEST_SHARE = 0.48  # of the sample rate, at which a section may be centred
OFFSET_FRAMES = OFFSET_MEMORY // FRAME
NEPERS = math.log(10) / 20  # in one dB
POINTS = 8  # at which a limit is held, from one section's centre to the next
WANTED, START, END = GAIN_ROWS = range(3)  # by band, and by section at the two ends of the frame's ramp

# Compiled code cannot assign to a tuple's field, so single numbers that change are fields of NumPy records.
CLOCK = np.dtype([("place", int), ("alpha", float), ("last_alpha", float)])  # alpha starts negative
OFFSET = np.dtype([("estimate", float), ("previous", float), ("repeats", int), ("count", int)])


class Constants(NamedTuple):
    analysis: nn.Analysis
    rows: np.ndarray  # the packed layers
    widths: tuple[int, int, int]  # of the controller, of its advice to each run, and of the band network
    decay: np.ndarray | None  # of an FWP cell. numba compiles nothing for what is None
    nearby: np.ndarray | None  # what the band network sees
    strengths: np.ndarray  # the scale on each band's cut
    steering: np.ndarray
    tuning: np.ndarray
    q: np.ndarray
    frame: int
    min_gain: float
    live: bool
    remove_offset: bool
    pairing: tuple[float, float] | None  # with two ears, their `cue_scale` and `spread_db`


class State(NamedTuple):
    """Linked channels share one controller, which counts as one ear."""

    clock: np.ndarray  # one CLOCK
    offsets: np.ndarray  # an OFFSET for each channel
    history: np.ndarray  # (channels, window)
    trackers: tuple[nn.Trackers, ...]  # of each ear
    memory: np.ndarray  # (ears, 1, width), of the controller's cell
    memories: np.ndarray  # (ears, runs, width), of the band network
    gains_db: np.ndarray  # (ears, GAIN_ROWS, sections + 1); the broadband gain follows the sections in use
    cascades: np.ndarray  # (channels, groups, svf.ROWS, LANES)


@compiled
def remove_offsets(x: np.ndarray, offsets: np.ndarray, frame: int, remove: bool) -> np.ndarray:
    """x (channels, samples) less each channel's running mean, which starts again after a frame of digital silence."""
    if not remove:
        return x
    memory = OFFSET_FRAMES * frame
    share = 1 / memory
    centred = np.empty(x.shape)
    for channel in range(len(x)):
        offset = offsets[channel]
        estimate, previous, repeats, count = offset.estimate, offset.previous, offset.repeats, offset.count
        for t in range(x.shape[1]):
            sample = x[channel, t]
            if count == memory and sample != previous:  # as nearly always, and with no division
                repeats = 0
                estimate = estimate * (1 - share) + sample * share
            else:
                repeats = min(repeats + 1, frame) if count and sample == previous else 0
                count = 1 if repeats == frame else min(count + 1, memory)
                estimate = sample if count == 1 else estimate + (sample - estimate) / count
            centred[channel, t] = sample - estimate
            previous = sample
        offset.estimate, offset.previous, offset.repeats, offset.count = estimate, previous, repeats, count
    return centred


@compiled
def _note(x: np.ndarray, start: int, count: int, history: np.ndarray, place: int, frame: int) -> None:
    """Put `count` samples into the history's last frame, at `place`. Those past the end of x are zeros."""
    for channel in range(len(x)):
        source, target = x[channel][start:], history[channel][history.shape[1] - frame + place :]
        if place == 0:  # make room first
            older, newer = history[channel], history[channel][frame:]
            for i in range(len(newer)):
                older[i] = newer[i]
        for i in range(min(count, len(source))):
            target[i] = source[i]
        target[len(source) : count] = 0


@compiled
def _steer(
    features: np.ndarray,
    fixed: Constants,
    decay: np.ndarray | None,
    nearby: np.ndarray | None,
    state: State,
    ear: int,
) -> None:
    """Run the network on one ear's features, and set the gain that each band wants."""
    rows = fixed.rows
    width, context, local = fixed.widths
    sections = len(fixed.strengths)
    overview = features.shape[1] - state.trackers[0].trails[2:].size
    x, row = nn.dense(rows, np.intp(0), features[ear : ear + 1], overview, width)
    if decay is None:
        x, row = nn.gru_step(rows, row, nn.relu(x), width, width, state.memory[ear])
    else:
        x, row = nn.fwp_step(rows, row, nn.relu(x), width, decay, state.memory[ear, 0])
    if nearby is None:
        logits, row = nn.dense(rows, row, x, width, sections)
        group = sections
    else:  # the runs of the band network go through each layer together, as a batch
        advice, row = nn.dense(rows, row, x, width, len(nearby) * context)
        x = nn.band_inputs(features[ear], nearby, advice[0], context)
        x, row = nn.dense(rows, row, x, x.shape[1], local)
        x, row = nn.gru_step(rows, row, nn.relu(x), local, local, state.memories[ear])
        group = sections // len(nearby)
        logits, row = nn.dense(rows, row, x, local, group)
        for run in range(len(nearby)):
            for i in range(group):
                logits[run, i] += advice[0, run * context + i]
    for k in range(sections):
        wanted = fixed.min_gain + (1 - fixed.min_gain) * nn.sigmoid(logits[k // group, k % group])
        state.gains_db[ear, WANTED, k] = fixed.strengths[k] * math.log(np.float32(wanted)) / NEPERS


@compiled
def _listen(fixed: Constants, pairing: tuple[float, float] | None, state: State) -> None:
    """Run the controller of each ear on the history."""
    analysis = fixed.analysis
    history = state.history
    start = np.intp(0)
    cues = 0 if pairing is None else 2 * len(state.trackers[0].least)
    features = np.empty((len(state.trackers), cues + state.trackers[0].trails.size), np.float32)
    if pairing is None:
        nn.measure(
            nn.power_spectrum(history, start, analysis.tables), analysis, state.trackers[0], features[0]
        )
        _steer(features, fixed, fixed.decay, fixed.nearby, state, start)
        return
    cue_scale, spread_db = pairing
    powers = [
        nn.power_spectrum(x, start, analysis.tables)
        for x in (history[:1], history[1:], history[:1] - history[1:])
    ]
    left, right = [
        nn.measure(powers[ear], analysis, state.trackers[ear], features[ear][cues:]) for ear in range(2)
    ]
    nn.compare_ears(left, right, nn.log_bands(powers[2], analysis.edges)[0], cue_scale, features)
    for ear in range(2):
        _steer(features, fixed, fixed.decay, fixed.nearby, state, ear)
    wanted = state.gains_db[:, WANTED]
    wanted[:] = np.maximum(wanted, wanted[::-1] - spread_db)


@compiled
def hold_sections(gains_db: np.ndarray, tuning: np.ndarray, q: np.ndarray, limit_db: float) -> float:
    """The scale, 1 at most, that keeps peaking sections and a last, broadband gain from cutting past the limit.

    The curve ripples about the bands' gains. In dB it is nearly linear in them, so two rounds are enough.
    """
    points = np.empty(POINTS * (len(q) + 1))
    for i in range(len(points)):  # from 0 Hz to one step past the last section
        k = min(i // POINTS, len(q) - 1)
        below = tuning[k - 1] if k else 0.0
        points[i] = below + (tuning[k] - below) * ((i + 1) / POINTS - k)
    scale = 1.0
    for _ in range(2):
        curve = np.ones(len(points))
        for k in range(len(q)):
            peak = math.exp(scale * gains_db[k] * NEPERS)
            for i in range(len(points)):
                detuning = q[k] * (points[i] * points[i] - tuning[k] * tuning[k])
                width = points[i] * tuning[k] * points[i] * tuning[k]
                curve[i] *= (detuning * detuning + width * peak) / (detuning * detuning + width / peak)
        depth_db = -10 * math.log10(min(curve.min(), 1.0)) - scale * gains_db[len(q)]
        scale = min(1.0, scale * limit_db / depth_db) if depth_db > 0 else scale
    return scale


@compiled
def _aim(gains_db: np.ndarray, fixed: Constants, alpha: float, limit: Limit) -> None:
    """Begin a frame: the ramp starts where the last one ended, and ends where the bands get what they want."""
    sections = len(fixed.q)
    floor_db = -math.inf if limit is None else -limit
    for k in range(sections + 1):
        total = 0.0
        for j in range(len(fixed.strengths)):
            total += fixed.steering[k, j] * max(gains_db[WANTED, j], floor_db)
        gains_db[START, k] = gains_db[END, k]
        gains_db[END, k] = total if k == sections else min(max(total, -MAX_SECTION_DB), MAX_SECTION_DB)
    scale = alpha if limit is None else alpha * hold_sections(gains_db[END], fixed.tuning, fixed.q, limit)
    for k in range(sections + 1):
        gains_db[END, k] *= scale


@compiled
def _tune(cascades: np.ndarray, gains_db: np.ndarray, share: float, g: np.ndarray, q: np.ndarray) -> None:
    """Set every channel's sections to the gains that lie `share` of the way along the ramp."""
    for k in range(len(q)):
        gain_db = gains_db[START, k] + share * (gains_db[END, k] - gains_db[START, k])
        amplitude = np.float64(math.exp(np.float32(gain_db * (NEPERS / 2))))
        damping = 1 / (q[k] * amplitude)
        group, lane = k // LANES, k % LANES // 2 + k % 2 * LANES // 2  # as `by_lane` orders them
        for channel in range(len(cascades)):
            cascades[channel, group, svf.SCALE, lane] = 1 / (1 + g[k] * (g[k] + damping))
            cascades[channel, group, svf.MIX, lane] = damping * (amplitude * amplitude - 1)


@compiled
def _run(
    x: np.ndarray, alpha: float, limit: Limit, trace: np.ndarray, fixed: Constants, state: State
) -> np.ndarray:
    """A live model may stop anywhere in a frame, and is steered by the frame that it has just played.

    The sections work in single precision. Only the change that they make is added to the input, so at alpha 0
    every digit of it comes through. The offset is taken out of the output by a share that follows alpha.
    """
    clock = state.clock[0]
    gains_db = state.gains_db
    frame = fixed.frame
    part = frame // len(RAMP)
    glide = frame // 2  # samples that the broadband gain takes to move
    ears = len(state.trackers)
    centred = remove_offsets(x, state.offsets, frame, fixed.remove_offset)
    removable = 1.0 if limit is None else 1 - math.exp(-limit * NEPERS)
    y = np.empty(x.shape)
    flow = np.empty(frame, np.float32)
    t = np.intp(0)
    while t < x.shape[1]:
        place = clock.place
        if place == 0:
            if not fixed.live:
                _note(centred, t, frame, state.history, place, frame)
            if not fixed.live or clock.alpha >= 0:
                _listen(fixed, fixed.pairing, state)
            for ear in range(ears):
                _aim(gains_db[ear], fixed, alpha, limit)
            for k in range(trace.shape[2]):  # the mean of the ears
                trace[t // frame, GAIN, k] = (gains_db[0, END, k] + gains_db[-1, END, k]) / 2
            clock.last_alpha = alpha if clock.alpha < 0 else clock.alpha
            clock.alpha = alpha
        size = part if clock.alpha == clock.last_alpha else FINE_PART
        share = RAMP[place // part] if size == part else min((place // size + 1) * size / glide, 1.0)
        count = min(x.shape[1] - t, frame - place if share == 1 else size - place % size)
        if fixed.live:
            _note(centred, t, count, state.history, place, frame)
        for ear in range(ears if place % size == 0 else 0):
            _tune(state.cascades[ear::ears], gains_db[ear], share, fixed.tuning, fixed.q)
        old_cut, cut = removable * clock.last_alpha, removable * clock.alpha
        for c in range(len(x)):
            old_gain = math.exp(gains_db[c % ears, START, len(fixed.q)] * NEPERS)
            gain = math.exp(gains_db[c % ears, END, len(fixed.q)] * NEPERS)
            heard, sound, out = x[c][t:], centred[c][t:], y[c][t:]
            for i in range(count):
                flow[i] = sound[i]
            svf.run_skewed(flow[:count], state.cascades[c], LANES)
            for i in range(count):
                moved = min(np.int32(place + i + 1) * (1 / glide), 1.0)
                change = flow[i] * (old_gain + (gain - old_gain) * moved) - np.float32(sound[i])
                out[i] = heard[i] + change - (old_cut + (cut - old_cut) * moved) * (heard[i] - sound[i])
            if place + count == frame:
                svf.flush_tiny(state.cascades[c])
        t += count
        clock.place = (place + count) % frame
    return y


def by_lane(values: np.ndarray, lanes: int) -> np.ndarray:
    """(..., sections) to (..., groups, lanes), in the order of `weave`. Spare lanes get zeros, and do nothing."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % lanes)])
    groups = padded.astype(np.float32).reshape(*values.shape[:-1], -1, lanes)
    return groups.take([*range(0, lanes, 2), *range(1, lanes, 2)], axis=-1)


class GraphicEngine(Engine):
    """An engine whose stages are peaking sections at fixed frequencies, and then a broadband gain.

    The network was trained at 48 kHz, and at any other rate it is given the same task in seconds and hertz.
    The frame and the window keep their durations, the bands their edges, and the sections their bandwidths.
    """

    def __init__(self, shape: Architecture, rate: float, lanes: int = LANES) -> None:
        self.architecture = shape
        self.rate = rate
        ratio = rate / SAMPLE_RATE
        self.part = FINE_PART * int(ratio * FRAME / len(RAMP) / FINE_PART + 0.5)  # between moves of the gains
        self.frame = len(RAMP) * self.part
        self.window = math.ceil(ratio * shape.window)
        self.fft_size = 2 ** math.ceil(math.log2(self.window))
        zoom = self.fft_size / (ratio * shape.window)  # bins for each bin at 48 kHz
        self.taper_gain = 1 / (ratio * math.sqrt(zoom))  # which keeps each band's energy
        self.edges = ((analysis_edges(shape) - 0.5) * zoom + 0.5).clip(0, self.fft_size // 2)

        freq_hz, q = centres_and_q(shape.sections, shape.spacing)
        kept = freq_hz <= HIGHEST_SHARE * rate
        self.steering = steering_matrix(freq_hz, q)[np.r_[kept, True]]  # from the bands' gains to the stages'
        freq_hz = freq_hz[kept]
        squeeze = np.sinc(2 * freq_hz / rate) / np.sinc(2 * freq_hz / SAMPLE_RATE)  # of a bell near Nyquist
        q = self.q = q[kept] * squeeze
        self.tuning = np.tan(np.pi * freq_hz / rate)  # each section's g
        self.kinds = [*["peaking"] * len(q), "broadband"]
        self.knobs = np.full((len(KNOBS), len(self.kinds)), np.nan)
        self.knobs[[FREQUENCY, QUALITY], :-1] = freq_hz, q
        self.at_rest = np.zeros((1, math.ceil(len(q) / lanes), len(svf.ROWS), lanes), np.float32)
        self.at_rest[0, :, svf.TUNING] = by_lane(self.tuning, lanes)
        self.at_rest[0, :, svf.PLACE] = by_lane(np.arange(lanes), lanes)


class PlusEngine(GraphicEngine):
    """The engine of `plus`, `live` and `binaural`."""

    def __init__(self, weights: Weights, rate: float = SAMPLE_RATE) -> None:
        shape = weights.architecture
        shape.require_filters()
        super().__init__(shape, rate)
        self.block = 1 if shape.live else self.frame
        taper = self.taper_gain * analysis_window(self.window, self.frame)
        self.taper = np.pad(taper, (self.fft_size - self.window, 0))
        embed = [nn.linear(weights, "embed", shape.width, (shape.cues + 2) * shape.bands)]
        if shape.cell == "gru":
            cell = nn.gru_layers(weights, "cell", shape.width, shape.width)
            self.decay = np.zeros(shape.width, np.float32)
        else:
            cell, self.decay = nn.fwp_layers(weights, "cell", shape.width, shape.width)
        if shape.local:
            *head, last = nn.band_layers(weights, shape)
            memory = nn.gru_layers(weights, "head.memory", shape.local_width, shape.local_width)
        else:
            head = memory = []
            last = nn.linear(weights, "head", shape.sections, shape.width)
        self.layers = embed + cell + head + memory + [last]
        cell = nn.by_gate(cell) if shape.cell == "gru" else cell
        self.constants = Constants(
            analysis=nn.analysis_of(shape, self.taper, self.edges),
            rows=nn.packed(embed + cell + head + nn.by_gate(memory) + [last]),
            widths=(int(shape.width), int(shape.context), int(shape.local_width)),
            decay=self.decay if shape.cell == "fwp" else None,
            nearby=nn.nearby_features(shape) if shape.local else None,
            strengths=band_strengths(shape).astype(float),
            steering=self.steering,
            tuning=self.tuning,
            q=self.q,
            frame=self.frame,
            min_gain=float(shape.min_gain),
            live=bool(shape.live),
            remove_offset=bool(shape.remove_offset),
            pairing=(float(shape.cue_scale), float(shape.spread_db)) if shape.ears == 2 else None,
        )

    def new_state(self, channels: int) -> State:
        shape = self.architecture
        return State(
            clock=np.array([(0, -1, 0)], CLOCK),
            offsets=np.zeros(channels, OFFSET),
            history=np.zeros((channels, self.fft_size)),
            trackers=tuple(nn.new_trackers(shape) for _ in range(shape.ears)),
            memory=np.array([nn.new_memory(1, shape.width)] * shape.ears),
            memories=np.array([nn.new_memory(shape.runs, shape.local_width)] * shape.ears),
            gains_db=np.zeros((shape.ears, len(GAIN_ROWS), shape.sections + 1)),
            cascades=self.at_rest.repeat(channels, axis=0),
        )

    def run(self, x: np.ndarray, state: State, alpha: float, limit: Limit, trace: np.ndarray) -> np.ndarray:
        fixed = self.constants
        absent = limit is None, fixed.decay is None, fixed.nearby is None, fixed.pairing is None
        return call_as(absent, _run, np.ascontiguousarray(x, float), float(alpha), limit, trace, fixed, state)
