"""Simple glue between PyTorch and a kernel that filters one clip in each vector lane.

This notebook rearranges a batch so that its clips lie side by side in memory, gives each group a thread, and
connects a kernel's two passes to autograd. It gives first derivatives only. Programs written for earlier
releases use it; the package's own cascades use the two passes, which also carry a state and fill the lanes
with a lone clip.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tvf.errors import TvfError
from tvf.kernels import passes


class Kernel(NamedTuple):
    """A compiled cascade. Each function handles one group of `lanes` clips.

    A kernel brings its two passes, and says how many clips it takes at once and in what precision. Both
    passes write into arrays that they are given.
    """

    forward: Callable[..., None]  # (x, coefficients, edges, y)
    backward: Callable[..., None]  # (x, coefficients, edges, grad_y, grad_x, grad_coefficients)
    lanes: int
    dtype: torch.dtype


def to_lanes(tensor: Tensor, kernel: Kernel) -> Tensor:
    """(batch, ...) to (groups, ..., lanes), with zeros in the lanes left over.

    A vector is loaded from neighbouring addresses, so the clips must become the *last* axis. Spare lanes are
    filled with zeros: they are computed like the others, and thrown away.
    """
    groups = -(-len(tensor) // kernel.lanes)
    packed = torch.empty(groups, *tensor.shape[1:], kernel.lanes, dtype=kernel.dtype)
    for group, clips in zip(packed, tensor.detach().split(kernel.lanes)):
        group[..., : len(clips)] = clips.movedim(0, -1)
        group[..., len(clips) :] = 0
    return packed


def from_lanes(packed: Tensor, batch: int, dtype: torch.dtype) -> Tensor:
    """(groups, ..., lanes) back to (batch, ...).

    The way back drops the spare lanes, and restores the caller's precision.
    """
    groups, *middle, lanes = packed.shape
    clips = torch.empty(groups, lanes, *middle, dtype=dtype).copy_(packed.movedim(-1, 1))
    return clips.flatten(0, 1)[:batch]


def _each_group(function: Callable[..., None], *tensors: Tensor) -> None:
    """Call `function` on every group, on as many threads as PyTorch is allowed.

    Groups share nothing, and a compiled kernel lets go of Python's lock, so plain threads run them side by
    side.
    """
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        list(pool.map(function, *(tensor.numpy() for tensor in tensors)))


class _Final(torch.autograd.Function):
    """A kernel's gradient cannot be differentiated again. Autograd would take it for a constant, and give a
    second derivative of zero, so we tie it to the inputs by a step that raises an error.
    """

    @staticmethod
    def forward(ctx: Any, grad: Tensor, *sources: Tensor) -> Tensor:
        return grad.detach()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> None:
        raise TvfError("InLanes has no second derivative; use tvf.filter_cascade or fused_svf, which do")


class InLanes(torch.autograd.Function):
    """Run a `Kernel` on x (batch, samples) and coefficients (batch, frames, sections, count).

    Autograd cannot see inside a kernel, so we give it both passes. The forward pass also fills `edges`, two
    values for each signal at each frame edge. From those the backward pass can recompute a frame, which takes
    far less memory than keeping every section's output. Chapter 7 explains that.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, coefficients: Tensor, kernel: Kernel) -> Tensor:
        ctx.kernel, ctx.sources = kernel, (x, coefficients)
        _, frames, sections, _ = coefficients.shape
        inputs = to_lanes(x, kernel), to_lanes(coefficients, kernel)
        y = torch.empty_like(inputs[0])
        edges = y.new_empty(len(y), frames, sections + 1, 2, kernel.lanes)
        _each_group(kernel.forward, *inputs, edges, y)
        ctx.save_for_backward(*inputs, edges)
        return from_lanes(y, len(x), x.dtype).detach()

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
        (x, coefficients), packed = ctx.sources, ctx.saved_tensors
        grads = [torch.zeros_like(tensor) for tensor in packed[:2]]
        _each_group(ctx.kernel.backward, *packed, to_lanes(grad_y, ctx.kernel), *grads)
        results = (from_lanes(grad, len(x), source.dtype) for grad, source in zip(grads, (x, coefficients)))
        return *(_Final.apply(result, x, coefficients, grad_y) for result in results), None


def _from_rest(x: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arguments of `passes.forward`, for one group.

    Here a biquad has five coefficients, without $a_0$.
    """
    clips = np.moveaxis(coefficients, -1, 0)
    clips = np.insert(clips, 3, 1, axis=-1) if clips.shape[-1] == 5 else clips
    rest = np.zeros((len(clips), clips.shape[2], passes.FORMS[clips.shape[-1]].states), x.dtype)
    return x.T.copy(), clips.copy(), rest


def _forward(x: np.ndarray, coefficients: np.ndarray, edges: np.ndarray, y: np.ndarray) -> None:
    y[:] = passes.forward(*_from_rest(x, coefficients))[0].T


def _backward(x: np.ndarray, coefficients: np.ndarray, edges: np.ndarray, *grads: np.ndarray) -> None:
    (grad_y, grad_x, grad), (x, clips, rest) = grads, _from_rest(x, coefficients)
    of_x, of_clips, _ = passes.backward(x, clips, passes.forward(x, clips, rest)[2], grad_y.T.copy(), rest)
    grad_x[:] = of_x.T
    grad[:] = np.moveaxis(np.delete(of_clips, 3, axis=-1) if clips.shape[-1] == 6 else of_clips, 0, -1)


BIQUADS = Kernel(_forward, _backward, passes.FORMS[6].lanes, torch.float64)


def svf_kernel(dtype: torch.dtype) -> Kernel:
    """The state-variable cascade, in the given precision."""
    return Kernel(_forward, _backward, passes.FORMS[3].lanes, dtype)
