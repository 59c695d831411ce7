"""The forward and the backward pass of a whole batch, for either kind of section, on NumPy arrays.

A batch is split into groups of as many clips as a vector has lanes. A lone clip would leave most lanes empty,
so its cascade is cut into *stages* of a few sections, each with a lane. As in the systolic layout, a stage
works one block behind the stage before it. Every section does the same arithmetic in any layout, so a clip's
result does not depend on the rest of its batch.

The forward pass records only the state at the start of each step, and the sound that the stages handed on.
The backward pass takes the steps last to first, and runs each again before it takes the gradient through it.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from tvf.kernels import biquad, svf
from tvf.kernels.compiling import compiled
from tvf.kernels.simd import Block, aligned

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]

# A *piece* is a run of samples with one set of coefficients. A block should be long enough to pay for a step,
# and short enough to stay in the processor's cache. So a long frame is cut into equal pieces, each a block of
# its own, and short frames share a block.
BLOCK = 256
MAX_PIECES = 16


class Form(NamedTuple):
    """A kind of section."""

    lanes: int
    states: int  # how many numbers one section remembers
    neutral: tuple[float, ...]  # the coefficients of a section that does nothing


BIQUAD_COEFFICIENTS = 6
FORMS = {
    BIQUAD_COEFFICIENTS: Form(biquad.LANES, 4, (1, 0, 0, 1, 0, 0)),
    3: Form(svf.LANES, 2, (0, 1, 0)),
    5: Form(svf.LANES, 2, (0, 1, 0, 1, 0)),
}


class Plan(NamedTuple):
    """The layout of one group of clips. Clip c has its stage s in lane `c * stages + s`."""

    form: Form  # numba knows the length of `neutral` when it compiles, and leaves out the other kind's code
    stages: int
    depth: int  # sections in a stage
    length: int  # samples in a piece
    pieces: int  # in a block
    repeats: int  # pieces in a frame
    steps: int


def plan_for(samples: int, clips: int, frames: int, sections: int, coefficients: int) -> Plan:
    """The layout that takes the least work, for no more clips than there are lanes."""
    form = FORMS[coefficients]
    frame = samples // frames
    repeats = next(n for n in range(max(frame // BLOCK, 1), 0, -1) if frame % n == 0)
    length = frame // repeats
    pieces = min(max(BLOCK // length, 1), MAX_PIECES, frames)
    blocks = math.ceil(frames * repeats / pieces)
    plans = [
        Plan(form, stages, math.ceil(sections / stages), length, pieces, repeats, blocks + stages - 1)
        for stages in range(1, form.lanes // clips + 1)
    ]
    return min(plans, key=lambda plan: plan.depth * plan.steps)


class Group(NamedTuple):
    """The clips that share a vector, and the arrays in which they are worked on."""

    x: np.ndarray  # (clips, samples)
    coefficients: np.ndarray  # (clips, frames, sections, count)
    plan: Plan
    block: Block
    edges: np.ndarray  # the record of states: (steps, depth, states, lanes)
    handed: np.ndarray  # and of sound: (steps, samples * lanes), with no steps if there is only one stage


@compiled
def _gather(group: Group, step: int) -> None:
    """Fill the block's `coefficients` and `busy`. Rearranging them all first could cost more than filtering."""
    _, coefficients, plan, block, _, _ = group
    clips, frames, sections, _ = coefficients.shape
    for lane in range(clips * plan.stages):
        clip, stage = divmod(lane, plan.stages)
        first_frame = (step - stage) * plan.pieces // plan.repeats
        first = stage * plan.depth
        for piece in range(plan.pieces):
            block.busy[piece, lane] = active = stage <= step and first_frame + piece < frames
            frame = np.uintp(first_frame + piece)  # numba checks a signed index for being negative
            for k in range(min(plan.depth, sections - first) if active else 0):
                for i in range(len(plan.form.neutral)):
                    block.coefficients[piece, k, i, lane] = coefficients[clip, frame, np.uintp(first + k), i]


@compiled
def _scatter(grad: np.ndarray, plan: Plan, step: int, busy: np.ndarray, into: np.ndarray) -> None:
    """The way back of `_gather`. A frame's last piece comes first and sets its gradient. The others add."""
    clips, _, sections, _ = into.shape
    for lane in range(clips * plan.stages):
        clip, stage = divmod(lane, plan.stages)
        first_frame = (step - stage) * plan.pieces // plan.repeats
        first = stage * plan.depth
        fresh = (step - stage + 1) % plan.repeats == 0
        for piece in range(plan.pieces):
            for k in range(min(plan.depth, sections - first) if busy[piece, lane] else 0):
                for i in range(len(plan.form.neutral)):
                    at = clip, np.uintp(first_frame + piece), np.uintp(first + k), i
                    into[at] = grad[piece, k, i, lane] if fresh else into[at] + grad[piece, k, i, lane]


@compiled
def _feed(x: np.ndarray, plan: Plan, step: int, stage: int, into: np.ndarray) -> None:
    """Give one stage of each clip its block of x (clips, samples), with zeros outside the clip."""
    start = (step - stage) * len(into)
    count = min(max(x.shape[1] - start, 0), len(into)) if start >= 0 else 0
    for clip in range(len(x)):
        lane = np.uintp(clip * plan.stages + stage)
        for t in range(count):
            into[t, lane] = x[clip, np.uintp(start + t)]
        for t in range(count, len(into)):
            into[t, lane] = 0


@compiled
def _collect(sound: np.ndarray, plan: Plan, step: int, stage: int, y: np.ndarray) -> None:
    """The way back of `_feed`."""
    start = (step - stage) * len(sound)
    for clip in range(len(y) if start >= 0 else 0):
        lane = np.uintp(clip * plan.stages + stage)
        for t in range(min(y.shape[1] - start, len(sound))):
            y[clip, np.uintp(start + t)] = sound[t, lane]


@compiled
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy one flat array to another, as far as both reach. numba's own `target[:] = source` is far slower."""
    for i in range(min(len(source), len(target))):
        target[i] = source[i]


@compiled
def _run_step(group: Group, step: int, state: np.ndarray, taped: bool) -> None:
    if group.plan.stages > 1:
        _copy(group.handed[step], group.block.sound.ravel())
    _feed(group.x, group.plan, step, np.intp(0), group.block.sound)
    _gather(group, step)
    if len(group.plan.form.neutral) == BIQUAD_COEFFICIENTS:
        biquad.run(group.block, state, taped)
    else:
        svf.run(group.block, state, taped, group.plan.form.neutral)


@compiled
def _forward(group: Group, state: np.ndarray, y: np.ndarray) -> None:
    _, _, plan, block, edges, handed = group
    for step in range(plan.steps):
        if plan.stages > 1:  # lanes are the last axis, so a move by one address hands each block a stage on
            handed[step, 0] = 0
            _copy(block.sound.ravel(), handed[step][1:])
        _copy(state.ravel(), edges[step].ravel())
        _run_step(group, step, state, False)
        _collect(block.sound, plan, step, plan.stages - 1, y)


@compiled
def _backward(group: Group, scratch: Arrays, carry: np.ndarray, grads: Arrays) -> None:
    _, _, plan, block, edges, _ = group
    flow, state, local = scratch  # the gradient of the block's sound; its state; that of its coefficients
    grad_y, grad_x, grad = grads
    for step in range(plan.steps - 1, -1, -1):
        if plan.stages > 1:
            _copy(flow.ravel()[1:], block.sound.ravel())
            _copy(block.sound.ravel(), flow.ravel())
        _copy(edges[step].ravel(), state.ravel())
        _run_step(group, step, state, True)
        _feed(grad_y, plan, step, plan.stages - 1, flow)
        if len(plan.form.neutral) == BIQUAD_COEFFICIENTS:
            biquad.adjoint(block, edges[step], flow, carry, local)
        else:
            svf.adjoint(block, flow, carry, local, plan.form.neutral)
        _collect(flow, plan, step, np.intp(0), grad_x)
        _scatter(local, plan, step, block.busy, grad)


def _record_shapes(plan: Plan) -> list[tuple[int, ...]]:
    handed = (plan.steps if plan.stages > 1 else 0, plan.pieces * plan.length * plan.form.lanes)
    return [(plan.steps, plan.depth, plan.form.states, plan.form.lanes), handed]


def _layouts(x: np.ndarray, coefficients: np.ndarray) -> list[tuple[slice, Plan, slice]]:
    """Each group's clips, plan and part of the record. That is one flat array, which PyTorch can keep."""
    layouts = []
    lanes = FORMS[coefficients.shape[3]].lanes
    stop = 0
    for first in range(0, len(x), lanes):
        clips = slice(first, first + lanes)
        plan = plan_for(x.shape[1], *coefficients[clips].shape)
        start, stop = stop, stop + sum(map(math.prod, _record_shapes(plan)))
        layouts.append((clips, plan, slice(start, stop)))
    return layouts


def _group(x: np.ndarray, coefficients: np.ndarray, plan: Plan, record: np.ndarray) -> Group:
    """A group whose block is silent. Its sections do nothing, and those that pad the last stage stay so."""
    lanes, _, neutral = plan.form
    samples = plan.pieces * plan.length
    block = Block(
        sound=aligned(samples, lanes, dtype=record.dtype),
        coefficients=aligned(plan.pieces, plan.depth, len(neutral), lanes, dtype=record.dtype),
        busy=aligned(plan.pieces, lanes, dtype=record.dtype),
        tape=aligned(3 * plan.depth, samples + 2, lanes, dtype=record.dtype),
    )
    block.coefficients[:] = np.array(neutral)[:, None]
    edges, handed = _record_shapes(plan)
    split = math.prod(edges)
    return Group(x, coefficients, plan, block, record[:split].reshape(edges), record[split:].reshape(handed))


def _to_lanes(state: np.ndarray, plan: Plan, dtype: np.dtype) -> np.ndarray:
    """(clips, sections, states) to (depth, states, lanes)."""
    clips, sections, states = state.shape
    padded = np.zeros((clips, plan.stages * plan.depth, states))
    padded[:, :sections] = state
    lanes = aligned(plan.depth, states, plan.form.lanes, dtype=dtype)
    lanes[..., : clips * plan.stages] = padded.reshape(-1, plan.depth, states).transpose(1, 2, 0)
    return lanes


def _from_lanes(lanes: np.ndarray, plan: Plan, into: np.ndarray) -> None:
    """The way back of `_to_lanes`."""
    clips, sections, states = into.shape
    into[:] = lanes[..., : clips * plan.stages].transpose(2, 0, 1).reshape(clips, -1, states)[:, :sections]


def _each(function: Callable[[int], None], count: int, threads: int) -> None:
    """Groups share nothing, and a kernel lets go of Python's lock, so plain threads run them side by side."""
    if min(threads, count) == 1:
        list(map(function, range(count)))
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(function, range(count)))


def _is_samplewise(x: np.ndarray, coefficients: np.ndarray) -> bool:
    return coefficients.shape[1] == x.shape[1] and coefficients.shape[3] == BIQUAD_COEFFICIENTS


def forward(x: np.ndarray, coefficients: np.ndarray, zi: np.ndarray, threads: int = 1) -> Arrays:
    """The output, the final state, and the record that `backward` needs.

    Both passes take C-contiguous arrays, each in single or double precision, and check no shapes: their
    callers do. The arithmetic is in the precision of the state.
    """
    y = np.empty_like(x)
    if _is_samplewise(x, coefficients):
        tape = np.empty((len(x), 2 + x.shape[1], coefficients.shape[2], 2))
        tape[:, :2] = zi.reshape(len(x), -1, 2, 2).transpose(0, 3, 1, 2)
        _each(lambda n: biquad.run_samplewise(x[n], coefficients[n], tape[n], y[n]), len(x), threads)
        return y, tape[:, -2:].transpose(0, 2, 3, 1).copy().reshape(zi.shape), tape.ravel()
    layouts = _layouts(x, coefficients)
    record = np.empty(layouts[-1][2].stop, zi.dtype)
    zf = np.empty_like(zi)

    def run(n: int) -> None:
        clips, plan, part = layouts[n]
        state = _to_lanes(zi[clips], plan, zi.dtype)
        _forward(_group(x[clips], coefficients[clips], plan, record[part]), state, y[clips])
        _from_lanes(state, plan, zf[clips])

    _each(run, len(layouts), threads)
    return y, zf, record


def backward(
    x: np.ndarray,
    coefficients: np.ndarray,
    record: np.ndarray,
    grad_y: np.ndarray,
    grad_zf: np.ndarray,
    threads: int = 1,
) -> Arrays:
    """The gradients of x, of the coefficients and of the initial state, given `forward`'s record."""
    grad_x, grad, grad_zi = np.empty_like(x), np.empty_like(coefficients), grad_zf.copy()

    def run_clip(n: int) -> None:
        tape = record.reshape(len(x), -1, coefficients.shape[2], 2)[n]
        biquad.adjoint_samplewise(coefficients[n], tape, grad_y[n], (grad_x[n], grad[n], grad_zi[n]))

    def run_group(n: int) -> None:
        clips, plan, part = layouts[n]
        group = _group(x[clips], coefficients[clips], plan, record[part])
        carry = _to_lanes(grad_zf[clips], plan, record.dtype)
        shapes = group.block.sound.shape, carry.shape, group.block.coefficients.shape
        scratch = tuple(aligned(*shape, dtype=record.dtype) for shape in shapes)
        _backward(group, scratch, carry, (grad_y[clips], grad_x[clips], grad[clips]))
        _from_lanes(carry, plan, grad_zi[clips])

    if _is_samplewise(x, coefficients):
        _each(run_clip, len(x), threads)
    else:
        layouts = _layouts(x, coefficients)
        _each(run_group, len(layouts), threads)
    return grad_x, grad, grad_zi
