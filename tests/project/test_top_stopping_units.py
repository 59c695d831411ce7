import sys


def test_stopping():
    import subprocess

    program = """
import signal, tvf.files as stopping
stopping.stop_on_signals()
with stopping.signals_held():
    signal.raise_signal(signal.SIGTERM)
    print("finished the block")
print("went on")
"""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=False, encoding="utf-8"
    )
    assert (done.returncode, done.stdout) == (143, "finished the block\n")
