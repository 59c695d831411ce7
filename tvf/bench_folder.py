"""How much faster `tvf denoise` does many short files on every core than on one.

This is `tvf bench folder`. It times whole commands, start-up included, so it needs idle cores.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile

from tvf.data.sample import sample_pair
from tvf.errors import TvfError
from tvf.files import file_digest
from tvf.filters.bands import SAMPLE_RATE
from tvf.models.weights import ModelName
from tvf.runtime.workers import available_cores


def _seconds(source: Path, target: Path, *flags: str) -> float:
    began = time.perf_counter()
    command = [sys.executable, "-m", "tvf", "denoise", str(source), str(target), *flags]
    if (done := subprocess.run(command, capture_output=True, check=False)).returncode:
        raise TvfError(done.stderr.decode(errors="replace").strip().removeprefix("tvf: "))
    return time.perf_counter() - began


def folder(model: ModelName, files: int = 500, clip_s: int = 3, rounds: int = 3) -> Iterator[str]:
    """The default number of jobs against one, on WAV files. The two take turns, and each counts its best round."""
    yield f"Denoising {files} WAV files of {clip_s} s with '{Path(model).name}', on {available_cores()} cores"
    rivals, noisy = {"--jobs 1": ["--jobs", "1"], "default": []}, sample_pair()[0]
    best, digests = dict.fromkeys(rivals, np.inf), set()
    with tempfile.TemporaryDirectory() as inputs:
        for number in range(files):
            clip = np.resize(np.roll(noisy, 997 * number), clip_s * SAMPLE_RATE)
            soundfile.write(Path(inputs, f"{number:03}.wav"), clip, SAMPLE_RATE)
        for name, flags in [*rivals.items()] * rounds:
            with tempfile.TemporaryDirectory() as outputs:
                best[name] = min(
                    best[name], _seconds(Path(inputs), Path(outputs), "--model", str(model), *flags)
                )
                digests.add(tuple(map(file_digest, sorted(Path(outputs).iterdir()))))
    for name, seconds in best.items():
        yield f"  {name:<38}{seconds:>9.2f} s {seconds / best['--jobs 1']:>10.2f} x the time of one job"
    yield f"  The outputs {'are identical' if len(digests) == 1 else 'DIFFER'}"
