"""How a few clips are cut into blocks, and spread over the lanes of a vector.

A training kernel runs 8 or 16 recursions at once, one in each lane. A full batch gives each lane a clip. A
lone clip would leave most lanes empty, so we cut its cascade into stages of a few sections each, and give
each stage a lane. As in the systolic layout, a stage works one block behind the stage before it, and the
blocks move one lane up after every step.

| Clips, of 35 sections | Stages for each clip | Sections in each of 8 lanes |
|---|---|---|
| 8 | 1 | 35 |
| 2 | 4 | 9 |
| 1 | 7 | 5 |

Every section does the same arithmetic in any layout, so a clip's result does not depend on the rest of its
batch.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from tvf.kernels.compiling import compiled


class Form(NamedTuple):
    """What the layout must know about a kind of section."""

    lanes: int
    states: int  # how many numbers one section remembers
    neutral: tuple[float, ...]  # the coefficients of a section that does nothing


# A piece is a run of samples with one set of coefficients, and a block is the pieces that one step filters. A
# block should be long enough to pay for the step, and short enough for its signals to stay in the processor's
# cache. So a long frame is cut into equal pieces, each a block of its own, and short frames share a block.
BLOCK, MAX_PIECES = 256, 16


class Plan(NamedTuple):
    """The layout of one group of clips. Clip c has its stage s in lane `c * stages + s`."""

    stages: int
    depth: int  # sections in a stage
    length: int  # samples in a piece
    pieces: int  # pieces in a block
    repeats: int  # pieces in a frame
    steps: int


def plan_for(form: Form, clips: int, samples: int, frames: int, sections: int) -> Plan:
    """The layout that takes the least work, for at most `form.lanes` clips."""
    frame = samples // frames
    repeats = next(n for n in range(max(frame // BLOCK, 1), 0, -1) if frame % n == 0)
    length = frame // repeats
    pieces = min(max(BLOCK // length, 1), MAX_PIECES, frames)
    blocks = math.ceil(frames * repeats / pieces)
    plans = [
        Plan(stages, math.ceil(sections / stages), length, pieces, repeats, blocks + stages - 1)
        for stages in range(1, form.lanes // clips + 1)
    ]
    return min(plans, key=lambda plan: plan.depth * plan.steps)


def lane_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array of zeros that starts on a line of the cache.

    A vector is loaded from neighbouring addresses, so the lanes are the last axis of every array. A vector
    that lies across two lines of the cache takes two reads, so every array starts on a line.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


class Block(NamedTuple):
    """The arrays of one step."""

    sound: np.ndarray  # (samples, lanes)
    coefficients: np.ndarray  # (pieces, depth, coefficients, lanes)
    busy: np.ndarray  # (pieces, lanes): 0 where a lane has not started, has finished, or is spare
    tape: np.ndarray  # (2 * depth, samples + 2, lanes): what the backward pass notes while it recomputes


def new_block(form: Form, plan: Plan, dtype: DTypeLike) -> Block:
    """A silent block in which every section does nothing. The sections that pad the last stage stay so."""
    samples = plan.pieces * plan.length
    coefficients = lane_zeros((plan.pieces, plan.depth, len(form.neutral), form.lanes), dtype)
    coefficients[:] = np.array(form.neutral)[:, None]
    return Block(
        lane_zeros((samples, form.lanes), dtype),
        coefficients,
        lane_zeros((plan.pieces, form.lanes), dtype),
        lane_zeros((2 * plan.depth, samples + 2, form.lanes), dtype),
    )


@compiled
def gather(coefficients: np.ndarray, neutral: tuple, plan: Plan, step: int, block: Block) -> None:
    """Fill the block's `coefficients` and `busy`, from coefficients (clips, frames, sections, count).

    The coefficients are read where PyTorch keeps them, a block at a time. When frames are short they far
    outweigh the sound, and a rearranged copy of them all would cost more than the filtering. The form's
    `neutral` is passed for its length, which numba knows when it compiles.
    """
    clips, frames, sections, _ = coefficients.shape
    into, busy = block.coefficients, block.busy
    for lane in range(clips * plan.stages):
        clip, stage = divmod(lane, plan.stages)
        first_frame, first = (step - stage) * plan.pieces // plan.repeats, stage * plan.depth
        for piece in range(plan.pieces):
            busy[piece, lane] = active = stage <= step and first_frame + piece < frames
            frame = np.uintp(first_frame + piece)  # numba checks a signed index for being negative
            for k in range(min(plan.depth, sections - first) if active else 0):
                for i in range(len(neutral)):
                    into[piece, k, i, lane] = coefficients[clip, frame, np.uintp(first + k), i]


@compiled
def scatter(
    grad: np.ndarray, neutral: tuple, plan: Plan, step: int, busy: np.ndarray, into: np.ndarray
) -> None:
    """The way back of `gather`, for the gradient of a block's coefficients.

    The backward pass meets the last piece of a frame first. That piece sets the frame's gradient, and the
    others add to it.
    """
    clips, _, sections, _ = into.shape
    for lane in range(clips * plan.stages):
        clip, stage = divmod(lane, plan.stages)
        first_frame, first = (step - stage) * plan.pieces // plan.repeats, stage * plan.depth
        fresh = (step - stage + 1) % plan.repeats == 0
        for piece in range(plan.pieces):
            frame = np.uintp(first_frame + piece)
            for k in range(min(plan.depth, sections - first) if busy[piece, lane] else 0):
                for i in range(len(neutral)):
                    at = clip, frame, np.uintp(first + k), i
                    into[at] = grad[piece, k, i, lane] if fresh else into[at] + grad[piece, k, i, lane]


@compiled
def feed(x: np.ndarray, plan: Plan, step: int, stage: int, into: np.ndarray) -> None:
    """Give one stage of each clip its block of x (clips, samples), with zeros outside the clip.

    Sound enters at a clip's first stage and leaves at its last. Its gradient goes the other way.
    """
    start = (step - stage) * len(into)
    count = min(max(x.shape[1] - start, 0), len(into)) if start >= 0 else 0
    for clip in range(len(x)):
        lane = np.uintp(clip * plan.stages + stage)
        for t in range(count):
            into[t, lane] = x[clip, np.uintp(start + t)]
        for t in range(count, len(into)):
            into[t, lane] = 0


@compiled
def collect(sound: np.ndarray, plan: Plan, step: int, stage: int, y: np.ndarray) -> None:
    """The way back of `feed`."""
    start = (step - stage) * len(sound)
    for clip in range(len(y) if start >= 0 else 0):
        lane = np.uintp(clip * plan.stages + stage)
        for t in range(min(y.shape[1] - start, len(sound))):
            y[clip, np.uintp(start + t)] = sound[t, lane]


@compiled
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy one flat array to another, as far as both reach. numba's own `target[:] = source` is far slower.

    Since the lanes are the last axis, moving a whole array by one address hands every stage's block to its
    neighbour. What crosses from one clip to the next is overwritten by `feed`. The passes do that, and all
    their other copying, on flat views.
    """
    for i in range(min(len(source), len(target))):
        target[i] = source[i]


def state_to_lanes(state: np.ndarray, form: Form, plan: Plan, dtype: DTypeLike) -> np.ndarray:
    """(clips, sections, states) to (depth, states, lanes).

    These are moved once for each pass, so NumPy is fast enough.
    """
    clips, sections, _ = state.shape
    padded = np.zeros((clips, plan.stages * plan.depth, form.states))
    padded[:, :sections] = state
    lanes = lane_zeros((plan.depth, form.states, form.lanes), dtype)
    lanes[..., : clips * plan.stages] = padded.reshape(-1, plan.depth, form.states).transpose(1, 2, 0)
    return lanes


def state_from_lanes(lanes: np.ndarray, plan: Plan, clips: int, sections: int) -> np.ndarray:
    """The way back of `state_to_lanes`."""
    return (
        lanes[..., : clips * plan.stages].transpose(2, 0, 1).reshape(clips, -1, lanes.shape[1])[:, :sections]
    )
