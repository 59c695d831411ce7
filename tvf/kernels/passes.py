"""The forward and the backward pass of a whole batch, for either kind of section, on NumPy arrays.

A batch is split into groups of as many clips as there are lanes. Each group has a plan, and goes through the
biquad kernel or the state-variable kernel one block at a time. Another notebook connects these passes to
PyTorch.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from tvf.kernels import biquad, svf
from tvf.kernels.blocks import (
    Block,
    Form,
    Plan,
    collect,
    copy,
    feed,
    gather,
    lane_zeros,
    new_block,
    plan_for,
    scatter,
    state_from_lanes,
    state_to_lanes,
)
from tvf.kernels.compiling import compiled

# The number of coefficients tells the two kinds of section apart. numba knows the length of a tuple when it
# compiles, so it leaves out the branch for the other kind.
FORMS = {len(form.neutral): form for form in (biquad.BIQUAD, svf.STATE_VARIABLE)}


class Record(NamedTuple):
    """What the backward pass needs of one group's forward pass.

    The forward pass keeps a record from which any step can be run again: the state at its start, and the
    sound that the stages handed to each other. That is far less than every section's output.
    """

    edges: np.ndarray  # (steps, depth, states, lanes)
    handed: np.ndarray  # (steps, samples * lanes), with no steps if there is only one stage


@compiled
def _forward(
    x: np.ndarray,
    coefficients: np.ndarray,
    neutral: tuple,
    plan: Plan,
    block: Block,
    record: Record,
    state: np.ndarray,
    y: np.ndarray,
) -> None:
    sound, first, last = block.sound.ravel(), np.intp(0), plan.stages - 1
    for step in range(plan.steps):
        if plan.stages > 1:
            record.handed[step, 0] = 0
            copy(sound, record.handed[step][1:])
            copy(record.handed[step], sound)
        copy(state.ravel(), record.edges[step].ravel())
        feed(x, plan, step, first, block.sound)
        gather(coefficients, neutral, plan, step, block)
        if len(neutral) == 6:
            biquad.run(block, state, False)
        else:
            svf.run(block, state, False)
        collect(block.sound, plan, step, last, y)


class _Scratch(NamedTuple):
    """The backward pass takes the steps last to first. It runs each one again to fill the tape, and then takes
    the gradient back through it.
    """

    flow: np.ndarray  # the gradient of the block's sound
    carry: np.ndarray  # the gradient of the state
    state: np.ndarray
    grad: np.ndarray  # the gradient of the block's coefficients


@compiled
def _backward(
    x: np.ndarray,
    coefficients: np.ndarray,
    neutral: tuple,
    plan: Plan,
    block: Block,
    record: Record,
    scratch: _Scratch,
    grad_y: np.ndarray,
    grad_x: np.ndarray,
    grad_coefficients: np.ndarray,
) -> None:
    flow, carry, state, grad = scratch
    sound, first, last = block.sound.ravel(), np.intp(0), plan.stages - 1
    for step in range(plan.steps - 1, -1, -1):
        if plan.stages > 1:
            copy(flow.ravel()[1:], sound)
            copy(sound, flow.ravel())
            copy(record.handed[step], sound)
        copy(record.edges[step].ravel(), state.ravel())
        feed(x, plan, step, first, block.sound)
        feed(grad_y, plan, step, last, flow)
        gather(coefficients, neutral, plan, step, block)
        if len(neutral) == 6:
            biquad.run(block, state, True)
            biquad.adjoint(block, record.edges[step], flow, carry, grad)
        else:
            svf.run(block, state, True)
            svf.adjoint(block, flow, carry, grad)
        collect(flow, plan, step, first, grad_x)
        scatter(grad, neutral, plan, step, block.busy, grad_coefficients)


class _Group(NamedTuple):
    """The records of all groups lie end to end in one flat array, which PyTorch can keep as one tensor."""

    clips: slice
    form: Form
    plan: Plan
    start: int  # of its record, in the flat array

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        plan, lanes = self.plan, self.form.lanes
        handed = plan.steps * (plan.stages > 1), plan.pieces * plan.length * lanes
        return [(plan.steps, plan.depth, self.form.states, lanes), handed]

    @property
    def stop(self) -> int:
        return self.start + sum(map(math.prod, self.shapes))

    def record(self, flat: np.ndarray) -> Record:
        parts = np.split(flat[self.start : self.stop], [math.prod(self.shapes[0])])
        return Record(*map(np.reshape, parts, self.shapes))


def _groups(x: np.ndarray, coefficients: np.ndarray) -> list[_Group]:
    batch, frames, sections, count = coefficients.shape
    form, groups, start = FORMS[count], [], 0
    for first in range(0, batch, form.lanes):
        plan = plan_for(form, min(form.lanes, batch - first), x.shape[1], frames, sections)
        groups.append(_Group(slice(first, first + form.lanes), form, plan, start))
        start = groups[-1].stop
    return groups


def _each(function: Callable[[Any], None], groups: Sequence[Any], threads: int) -> None:
    """Groups share nothing, and a compiled kernel lets go of Python's lock, so plain threads run them side by
    side.
    """
    if min(threads, len(groups)) == 1:
        list(map(function, groups))
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(function, groups))


# Biquads that change at every sample have loops of their own. There a group is one clip, and the record is
# the tape.
Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]


def _is_samplewise(x: np.ndarray, coefficients: np.ndarray) -> bool:
    return coefficients.shape[1] == x.shape[1] and FORMS[coefficients.shape[3]] is biquad.BIQUAD


def _samplewise_forward(x: np.ndarray, sos: np.ndarray, zi: np.ndarray, threads: int) -> Arrays:
    y, tape = np.empty_like(x), np.empty((len(x), 2 + x.shape[1], sos.shape[2], 2))
    tape[:, :2] = zi.reshape(len(x), -1, 2, 2).transpose(0, 3, 1, 2)
    _each(lambda n: biquad.run_samplewise(x[n], sos[n], tape[n], y[n]), range(len(x)), threads)
    return y, tape[:, -2:].transpose(0, 2, 3, 1).copy().reshape(zi.shape), tape.ravel()


def _samplewise_backward(
    sos: np.ndarray, flat: np.ndarray, grad_y: np.ndarray, grad_zf: np.ndarray, threads: int
) -> Arrays:
    grad_x, grad, carry = np.empty_like(grad_y), np.empty_like(sos), grad_zf.copy()
    tape = flat.reshape(len(sos), -1, sos.shape[2], 2)
    _each(
        lambda n: biquad.adjoint_samplewise(sos[n], tape[n], grad_y[n], carry[n], grad_x[n], grad[n]),
        range(len(sos)),
        threads,
    )
    return grad_x, grad, carry


def forward(x: np.ndarray, coefficients: np.ndarray, zi: np.ndarray, threads: int = 1) -> Arrays:
    """The output, the final state, and the record that `backward` needs.

    Both passes take C-contiguous arrays, each in single or double precision, and check no shapes: their
    callers do. The arithmetic is in the precision of the state.
    """
    if _is_samplewise(x, coefficients):
        return _samplewise_forward(x, coefficients, zi, threads)
    groups = _groups(x, coefficients)
    y, zf, flat = np.empty_like(x), np.empty_like(zi), np.empty(groups[-1].stop, zi.dtype)

    def run(group: _Group) -> None:
        clips, form, plan, _ = group
        state, block = state_to_lanes(zi[clips], form, plan, zi.dtype), new_block(form, plan, zi.dtype)
        _forward(
            x[clips], coefficients[clips], form.neutral, plan, block, group.record(flat), state, y[clips]
        )
        zf[clips] = state_from_lanes(state, plan, *zi[clips].shape[:2])

    _each(run, groups, threads)
    return y, zf, flat


def backward(
    x: np.ndarray,
    coefficients: np.ndarray,
    flat: np.ndarray,
    grad_y: np.ndarray,
    grad_zf: np.ndarray,
    threads: int = 1,
) -> Arrays:
    """The gradients of x, of the coefficients and of the initial state, given `forward`'s record."""
    if _is_samplewise(x, coefficients):
        return _samplewise_backward(coefficients, flat, grad_y, grad_zf, threads)
    grad_x, grad, grad_zi = np.empty_like(x), np.empty_like(coefficients), np.empty_like(grad_zf)

    def run(group: _Group) -> None:
        clips, form, plan, _ = group
        carry, block = (
            state_to_lanes(grad_zf[clips], form, plan, flat.dtype),
            new_block(form, plan, flat.dtype),
        )
        flow, state, local = (
            lane_zeros(like.shape, flat.dtype) for like in (block.sound, carry, block.coefficients)
        )
        work = form.neutral, plan, block, group.record(flat), _Scratch(flow, carry, state, local)
        _backward(x[clips], coefficients[clips], *work, grad_y[clips], grad_x[clips], grad[clips])
        grad_zi[clips] = state_from_lanes(carry, plan, *grad_zf[clips].shape[:2])

    _each(run, _groups(x, coefficients), threads)
    return grad_x, grad, grad_zi
