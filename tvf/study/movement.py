"""How far a model's frequency response moves from one frame to the next.

The paper gives two reasons for its FWP cell. One is size. The other is that a leaky state keeps the
equaliser's curve from jumping, and so avoids clicks. We measure that on validation mixtures. A frame's
*movement* is the mean, over a logarithmic frequency axis, of the size of the change in dB since the frame
before. A click would come from a rare large jump, so we give the 99th percentile as well as the mean.
"""

from collections.abc import Iterable

import numpy as np
import torch

from tvf.filters.bands import response_db
from tvf.filters.rbj import equaliser
from tvf.models.paper import PaperModel
from tvf.runtime.action import AXIS_HZ
from tvf.study.run_record import Movement


def frame_movements(model: PaperModel, audio: np.ndarray) -> np.ndarray:
    """The movement in dB at each frame edge of one recording."""
    with torch.no_grad():
        sos = equaliser(*model.knobs(torch.tensor(audio, dtype=torch.float32)[None]))[0].numpy()
    return np.abs(np.diff(response_db(sos, AXIS_HZ), axis=0)).mean(axis=1)


def movement(model: PaperModel, recordings: Iterable[np.ndarray]) -> Movement:
    """The mean and the 99th percentile over all frames."""
    steps = np.concatenate([frame_movements(model, audio) for audio in recordings])
    return Movement(round(float(steps.mean()), 3), round(float(np.percentile(steps, 99)), 3))
