"""The steps of HASPI and HASQI, in an order that does nothing twice.

Scored in the ordinary way, each output costs four passes through the ear: reference and output, for each
index. But the output's pass is the same for both indices, and the references are the same for every output.
Chapter 16 says what the indices mean.
"""

from collections.abc import Callable
from threading import Lock

import numpy as np
from clarity.evaluator.haspi import eb

from tvf.errors import TvfError
from tvf.filters.bands import SAMPLE_RATE
from tvf.hearing import channel_lags as alignment
from tvf.hearing import ear
from tvf.hearing.indices import STEP, Haspi, Hasqi


class _Noise:
    """The start of one endless sequence of unit noise.

    The model adds a little noise, as a real nerve does. Every output meets the same noise: the numbers that
    pyclarity would draw after `np.random.seed(0)`. Drawing them takes longer than the ear does, so they are
    kept.
    """

    def __init__(self) -> None:
        self.generator, self.drawn, self.lock = np.random.RandomState(0), np.empty(0, np.float32), Lock()

    def first(self, count: int) -> np.ndarray:
        with self.lock:
            blocks = range(len(self.drawn), count, 2**20)
            if more := [self.generator.standard_normal(blocks.step).astype(np.float32) for _ in blocks]:
                self.drawn = np.concatenate([self.drawn, *more])
            return self.drawn[:count]


_NOISE = _Noise()


def at_ear_rate(audio: np.ndarray) -> np.ndarray:
    """48 kHz audio at the ear model's 24 kHz."""
    return eb.resample_24khz(audio, SAMPLE_RATE)[0]


class _Reference:
    """The clean speech as one index hears it, ready to be compared with many outputs."""

    def __init__(self, index: str, response: ear.Response) -> None:
        size, self.line_up = response.motion.size, ear.group_delays(response)
        noise = _NOISE.first(2 * size + 2 * (size // STEP + ear.CHANNELS))
        pair = noise[: 2 * size].reshape(2, ear.CHANNELS, -1)
        own = pair[0] if index == "hasqi" else None
        self.noise: np.ndarray | None = pair[1] if index == "hasqi" else None
        nerve = ear.hair_cells(response, np.zeros((2, ear.CHANNELS), int), self.line_up, own)
        self.index = Hasqi(nerve, response.level_db) if index == "hasqi" else Haspi(nerve, noise[2 * size :])
        self.envelope = alignment.Target(response.envelope)
        self.motion = [alignment.Target(response.motion)] if index == "hasqi" else []

    def score(self, response: ear.Response, envelope_lags: np.ndarray) -> float:
        if isinstance(self.index, Haspi):
            return self.index.score(
                ear.hair_cells(response, np.array([envelope_lags] * 2), self.line_up, None)
            )
        lags = np.vstack([envelope_lags, alignment.delays(self.motion, response.motion)])
        return self.index.score(ear.hair_cells(response, lags, self.line_up, self.noise), response.level_db)


Hearing = Callable[[np.ndarray], ear.Response]


def compare(
    clean: np.ndarray,
    outputs: list[np.ndarray],
    loss: np.ndarray,
    references: dict[str, Hearing],
) -> list[dict[str, float]]:
    """Score 48 kHz outputs in an ear with this loss. `references` says how each index hears the clean speech."""
    clean, scores = at_ear_rate(clean), []
    prepared: dict[str, _Reference] = {}
    for output in outputs:
        trimmed, output = eb.input_align(clean, at_ear_rate(output)[: len(clean)])
        if len(trimmed) < 2 * alignment.MAX_LAG:
            raise TvfError("too short for HASPI and HASQI, which need 0.2 s of sound")
        prepared = prepared or {index: _Reference(index, hear(trimmed)) for index, hear in references.items()}
        response = ear.cochlea(output, loss)
        lags = alignment.delays([reference.envelope for reference in prepared.values()], response.envelope)
        scores.append({index: prepared[index].score(response, lag) for index, lag in zip(prepared, lags)})
    return scores
