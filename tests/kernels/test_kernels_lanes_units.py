import torch

from tvf.kernels.lanes import BIQUADS, InLanes, Kernel, from_lanes, svf_kernel, to_lanes


def test_lanes():
    pairs = Kernel(print, print, lanes=2, dtype=torch.float64)
    batch = torch.tensor([[1.0, 2], [3, 4], [5, 6]])
    assert to_lanes(batch, pairs).tolist() == [[[1, 3], [2, 4]], [[5, 0], [6, 0]]]

    assert torch.equal(from_lanes(to_lanes(batch, pairs), 3, torch.float32), batch)

    # The smallest kernel that shows the contract is a volume control: one frame, one section, one coefficient.
    # `gradcheck` confirms that each clip's gradient finds its way back from its lane.
    def scale(x, coefficients, edges, y):
        y[:] = coefficients[0, 0, 0] * x

    def scale_backward(x, coefficients, edges, grad_y, grad_x, grad_coefficients):
        grad_x[:] = coefficients[0, 0, 0] * grad_y
        grad_coefficients[0, 0, 0] = (x * grad_y).sum(axis=0)

    volume = Kernel(scale, scale_backward, lanes=2, dtype=torch.float64)
    x, gains = (
        torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in ((3, 5), (3, 1, 1, 1))
    )
    assert torch.equal(InLanes.apply(x, gains, volume), gains[:, 0, 0] * x)
    assert torch.autograd.gradcheck(lambda *inputs: InLanes.apply(*inputs, volume), (x, gains))

    # Asking for a second derivative is an error.
    from fastcore.test import test_fail

    (gradient,) = torch.autograd.grad(InLanes.apply(x, gains, volume).sum(), x, create_graph=True)
    test_fail(gradient.square().sum().backward, contains="no second derivative")

    for kernel, count in ((BIQUADS, 5), (svf_kernel(torch.float64), 3)):
        inputs = x, (torch.rand(3, 1, 2, count, dtype=torch.float64) / 2 + 0.1).requires_grad_()
        assert torch.autograd.gradcheck(lambda *both, kernel=kernel: InLanes.apply(*both, kernel), inputs)
