"""From the latest window of sound to the gain that each band should have.

This is the first half of chapter 22 again, one frame at a time. Tests hold it equal to the PyTorch model.
"""

import math
from typing import NamedTuple

import numpy as np

from tvf.kernels.compiling import compiled, inlined
from tvf.models import architecture as spec
from tvf.models.architecture import (
    BAND_FLOOR,
    FEATURE_OFFSET,
    FEATURE_SCALE,
    FEATURES,
    RECOVERY_MARGIN,
    RELATIVE_FLOOR,
)
from tvf.models.weights import Weights
from tvf.runtime.layers import (
    by_gate,
    dense,
    fwp_layers,
    fwp_step,
    gru_layers,
    gru_step,
    linear,
    packed,
    padded_width,
    relu,
)


class Analysis(NamedTuple):
    """How a spectrum becomes features.

    Each band's energy is measured against five trackers. What never changes is kept apart from what a stream
    remembers, so that many streams can share one model.
    """

    edges: np.ndarray  # the FFT bins that bound the bands
    rates: np.ndarray  # (trackers, 2): the share of the gap that is closed, going UP and going DOWN
    recovering: np.ndarray  # (trackers,): whether the recent minimum holds it up
    limit: float  # on the size of a feature


UP, DOWN = range(2)


def analysis_of(shape: spec.Architecture) -> Analysis:
    """The analysis that an architecture calls for."""
    limit = float(shape.feature_limit or math.inf)
    return Analysis(spec.analysis_edges(shape), spec.tracker_rates(shape), spec.recovering(shape), limit)


@inlined
def _log_energies(power: np.ndarray, edges: np.ndarray, energy: np.ndarray) -> float:
    """Set the log energy of each band, and return that of all together."""
    total = BAND_FLOOR
    for b in range(len(energy)):
        band = 0.0
        for k in range(edges[b], edges[b + 1]):
            band += power[np.uintp(k)]
        energy[b], total = band, total + band
    for b in range(len(energy)):
        energy[b] = math.log(np.float32(energy[b] + RELATIVE_FLOOR * total))
    return math.log(total)


@inlined
def _remember(energy: np.ndarray, recent: np.ndarray, least: np.ndarray, frame: int) -> None:
    """Put this frame's energies into the ring `recent` (frames, bands), and keep `least` as its minimum.

    Some trackers are held up by the least energy of the last few frames. That minimum is searched for again
    only when it is the value that leaves.
    """
    slot = frame % len(recent)
    for b in range(len(energy)):
        leaving, recent[slot, b] = recent[slot, b], energy[b]
        lowest = min(least[b], energy[b])
        if frame == 0 or leaving == least[b]:
            lowest = energy[b]
            for n in range(min(frame, len(recent))):
                lowest = min(lowest, recent[n, b])
        least[b] = lowest


@compiled
def measure(
    power: np.ndarray,
    analysis: Analysis,
    trails: np.ndarray,
    recent: np.ndarray,
    least: np.ndarray,
    frame: int,
) -> np.ndarray:
    """Each band's height above each of the `trails` (trackers, bands), which then move: (1, trackers * bands)."""
    bands = len(least)
    features, energy = np.empty((1, FEATURES * bands), np.float32), np.empty(bands)
    level = _log_energies(power, analysis.edges, energy) - FEATURE_OFFSET / FEATURE_SCALE
    _remember(energy, recent, least, frame)
    for i in range(FEATURES):
        up, down, heights = analysis.rates[i, UP], analysis.rates[i, DOWN], features[0][i * bands :]
        margin = RECOVERY_MARGIN if analysis.recovering[i] else math.inf
        for b in range(bands):
            target = energy[b] if i else level
            trail = trails[i, b] if frame else target * (up > 0)
            heights[b] = min(max(FEATURE_SCALE * (energy[b] - trail), -analysis.limit), analysis.limit)
            trails[i, b] = max(trail + (target - trail) * (up if target > trail else down), least[b] - margin)
    return features


class Network(NamedTuple):
    """The layers, packed in the order in which they run, and their sizes.

    A model has either a GRU or an FWP, and may have no band network. What it lacks is `None`, for which numba
    compiles nothing.
    """

    rows: np.ndarray
    bands: int
    width: int
    sections: int
    context: int
    local_width: int


def read_layers(weights: Weights) -> tuple[list[np.ndarray], np.ndarray, Network]:
    """The matrices in running order, the decay of an FWP cell (zeros for a GRU), and the packed network."""
    shape, width = weights.architecture, weights.architecture.width
    if shape.cell == "gru":
        cell, decay = gru_layers(weights, "cell", width), np.zeros(width, np.float32)
    else:
        cell, decay = fwp_layers(weights, "cell", width)
    embed, memory, out = [linear(weights, "embed.{}", width, 2 * shape.bands)], [], []
    if shape.local:
        head = [
            linear(weights, "head.advice.{}", shape.runs * shape.context, width),
            linear(weights, "head.hidden.{}", shape.local_width, FEATURES * shape.neighbours + shape.context),
        ]
        memory = gru_layers(weights, "head.memory", shape.local_width)
        out = [linear(weights, "head.out.{}", shape.group, shape.local_width)]
    else:
        head = [linear(weights, "head.{}", shape.sections, width)]
    rows = packed(embed + (by_gate(cell) if shape.cell == "gru" else cell) + head + by_gate(memory) + out)
    sizes = (shape.bands, width, shape.sections, shape.context, shape.local_width)
    return embed + cell + head + memory + out, decay, Network(rows, *map(int, sizes))


def nearby_features(shape: spec.Architecture) -> np.ndarray:
    """(runs, trackers * neighbours): which of the features each run of the band network sees."""
    places = spec.neighbourhoods(shape)[:, None] + shape.bands * np.arange(FEATURES)[:, None]
    return places.reshape(shape.runs, -1).astype(np.uintp)


def new_memories(shape: spec.Architecture) -> tuple[np.ndarray, np.ndarray]:
    """The empty memories of the controller's cell and of the band network's runs."""
    return (
        np.zeros((1, padded_width(shape.width)), np.float32),
        np.zeros((shape.runs, padded_width(shape.local_width)), np.float32),
    )


@compiled
def decide(
    features: np.ndarray,
    network: Network,
    decay: np.ndarray | None,
    nearby: np.ndarray | None,
    memory: np.ndarray,
    memories: np.ndarray,
) -> np.ndarray:
    """The logit of each section's band, in the first columns of one row.

    The runs of the band network go through each layer together, as a batch.
    """
    rows, width, context, local = network.rows, network.width, network.context, network.local_width
    x, row = dense(rows, np.intp(0), features, 2 * network.bands, width)
    if decay is None:
        x, row = memory, gru_step(rows, row, relu(x), width, memory)
    else:
        x, row = fwp_step(rows, row, relu(x), width, decay, memory[0])
    if nearby is None:
        return dense(rows, row, x, width, network.sections)[0]
    (runs, seen), group = nearby.shape, network.sections // len(nearby)
    advice, row = dense(rows, row, x, width, runs * context)
    inputs, logits = np.empty((runs, seen + context), np.float32), np.empty((1, network.sections), np.float32)
    for run in range(runs):
        for i in range(seen):
            inputs[run, i] = features[0, nearby[run, i]]
        for i in range(context):
            inputs[run, seen + i] = advice[0, run * context + i]
    hidden, row = dense(rows, row, inputs, seen + context, local)
    out, row = dense(rows, gru_step(rows, row, relu(hidden), local, memories), memories, local, group)
    for run in range(runs):
        for i in range(group):
            logits[0, run * group + i] = advice[0, run * context + i] + out[run, i]
    return logits
