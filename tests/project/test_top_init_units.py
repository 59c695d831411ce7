from tvf import __getattr__


def test_init():
    assert __getattr__("denoise").__name__ == "denoise"
    assert __getattr__("__version__")[0].isdigit()
