"""Reads part of a file, and lets models hear all that comes before it.

Only the excerpt is held in memory, with as much after it as a model needs to hear.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tqdm import tqdm

from tvf.errors import TvfError, naming
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.media import Recording, open_audio
from tvf.media.recording import resampled
from tvf.runtime.samples import RecordingGuard, check_limits


def _mono(recording: Recording, guard: RecordingGuard) -> Iterator[np.ndarray]:
    check_limits(recording.rate, recording.channels)
    mixed = (guard.repaired(block.T).mean(axis=0)[:, None] for block in recording.blocks)
    return (block[:, 0] for block in resampled(mixed, 1, recording.rate, SAMPLE_RATE))


@dataclass(frozen=True)
class Passage:
    """Part of a recording, as 48 kHz mono.

    The excerpt begins and ends on the edges of frames, so that the model's frames are the same as in the
    whole recording.
    """

    audio: np.ndarray
    after: np.ndarray  # the samples that follow, which are none only if the recording ends here


def read_passage(
    source: Path, start_s: float, duration_s: float, skip: Callable[[np.ndarray], None], reach: int = 0
) -> Passage:
    """Read an excerpt and at least `reach` samples more. Those before it go to `skip`, in whole frames."""
    start = int(start_s * SAMPLE_RATE) // FRAME * FRAME
    length, guard = -(-max(round(duration_s * SAMPLE_RATE), 1) // FRAME) * FRAME, RecordingGuard()
    held, skipped = [np.empty(0)], 0
    bar = tqdm(
        desc="Reading up to the excerpt",
        total=start,
        unit="sample",
        unit_scale=True,
        delay=1,
        leave=False,
        disable=None if start else True,
    )
    with naming(source), open_audio(source) as recording, bar:
        for block in _mono(recording, guard):
            held.append(block)
            if skipped < start:
                joined = np.concatenate(held)
                count = min(start - skipped, len(joined) // FRAME * FRAME)
                skip(joined[:count])
                held, skipped = [joined[count:]], skipped + count
                bar.update(count)
            if sum(map(len, held)) > length + reach:
                break
        guard.finish()
        audio = np.concatenate(held)
        if (total := skipped + len(audio)) <= start_s * SAMPLE_RATE:
            ends = f"ends at {total / SAMPLE_RATE:.2f} s, before the start that was asked for"
            raise TvfError(ends if total else "holds no samples")
    return Passage(audio[:length], audio[length:])
