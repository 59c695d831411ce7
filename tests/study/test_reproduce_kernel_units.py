from tvf.study.runner import OwnKernel


def test_kernel():
    import sys

    assert OwnKernel(kernel_name="python3").kernel_spec.argv[0] == sys.executable
