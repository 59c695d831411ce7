"""What lies between a caller's blocks and an engine: whole frames, channels and other sample rates.

A line takes float64 (channels, samples) in pieces of any length. It returns what is ready, lined up with the
input, and the rest with the piece marked `final`. Arrays, files, pipes and streams all go through one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.runtime.engine import Engine
from tvf.runtime.limit import checked_limit, removable
from tvf.runtime.resampling import BlockResampler, PromptResampler
from tvf.runtime.samples import checked_flag

NO_TRACE = np.empty((0, 3, 0))
SLACK = 64  # samples of padding, which make up for rounding in the two resamplers


class Line:
    """An engine at work on some channels at 48 kHz.

    At 48 kHz a line only holds back the samples of an unfinished block, and any after it that the engine must
    hear first. Linked channels share one state, and otherwise each has its own.
    """

    def __init__(self, engine: Engine, channels: int, link: bool, limit_db: float | None) -> None:
        self.engine, self.channels, self.limit_db = engine, channels, checked_limit(limit_db)
        sizes = [channels] if checked_flag("link", link) else [1] * channels
        self.states: list[Any] = [engine.new_state(size) for size in sizes]
        self._waiting: np.ndarray | None = None

    def process(self, x: np.ndarray, alpha: float, final: bool = False) -> np.ndarray:
        """Denoise what can be denoised so far."""
        x = x if self._waiting is None else np.concatenate([self._waiting, x], axis=1)
        block, ahead = self.engine.block, self.engine.ahead
        ready = x.shape[1] if final else max(x.shape[1] - ahead, 0) // block * block
        self._waiting = x[:, ready:] if ready < x.shape[1] else None
        if not ahead:
            return self._run(x[:, :ready], alpha)
        pieces = (x[:, start : start + block + ahead] for start in range(0, ready, block))
        return np.concatenate([x[:, :0], *(self._run(piece, alpha) for piece in pieces)], axis=1)

    def _run(self, x: np.ndarray, alpha: float) -> np.ndarray:
        if len(self.states) == 1:
            return self.engine.run(x, self.states[0], alpha, self.limit_db, NO_TRACE)
        rows = zip(x[:, None], self.states)
        return np.concatenate(
            [self.engine.run(row, state, alpha, self.limit_db, NO_TRACE) for row, state in rows]
        )


class _Bypass:
    """The share of the input that is never resampled, as straight lines between moments in seconds.

    Other rates are resampled there and back, which loses the top of the band. So a share of the input goes
    round the resamplers: all of it at alpha 0, and as much as a limit calls for. That share is taken out at
    48 kHz and put back later at the caller's rate. When alpha moves, both places must see the same share for
    the same moment of sound, so we keep it as a curve over time.
    """

    def __init__(self) -> None:
        self._times_s: list[float] = []
        self._shares: list[float] = []

    def aim(self, share: float, now_s: float, past_s: float) -> None:
        """Glide to `share` over the frame that starts now, and forget what lies before `past_s`."""
        if not self._shares:
            self._times_s, self._shares = [now_s], [share]
        elif share != self._shares[-1]:
            present, past = (
                np.interp(now_s, self._times_s, self._shares),
                np.searchsorted(self._times_s, now_s),
            )
            self._times_s[past:] = [now_s, now_s + FRAME / SAMPLE_RATE]
            self._shares[past:] = [float(present), share]
        while len(self._shares) > 1 and self._times_s[1] <= past_s:
            del self._times_s[0], self._shares[0]

    def at(self, start: int, count: int, rate: float) -> np.ndarray | float:
        """The share for `count` samples from number `start`."""
        if len(self._shares) == 1:
            return self._shares[0]
        return np.interp(np.arange(start, start + count) / rate, self._times_s, self._shares)


class ResampledLine:
    """A `Line` at another rate.

    A resampler rings on a step, and a recording with a DC offset opens with one. For a model that removes
    offsets, the first sample is therefore taken from all that goes in, and comes back only through the
    bypass.
    """

    def __init__(
        self,
        line: Line,
        rate: float,
        resampler: Callable[[float, float, int], BlockResampler | PromptResampler],
    ) -> None:
        self.line, self.rate, self._bypass = line, rate, _Bypass()
        self.up, self.down = (
            resampler(rate, SAMPLE_RATE, line.channels),
            resampler(SAMPLE_RATE, rate, line.channels),
        )
        self._dry = self._dry_inside = self._opening = np.empty((line.channels, 0))
        self._done = self._done_inside = 0

    def process(self, x: np.ndarray, alpha: float, final: bool = False) -> np.ndarray:
        """Denoise what can be denoised so far."""
        self._dry = np.concatenate([self._dry, x], axis=1)
        if self.line.engine.architecture.remove_offset and x.size:
            self._opening = self._opening if self._opening.size else x[:, :1].copy()
            x = x - self._opening
        inside = self.up.process(np.pad(x, ((0, 0), (0, SLACK))) if final else x, final)
        self._dry_inside = np.concatenate([self._dry_inside, inside], axis=1)
        wet = self.line.process(inside, alpha, final)
        if not (count := wet.shape[1]):
            return wet
        kept = 1 - alpha * removable(self.line.limit_db)
        self._bypass.aim(kept, self._done_inside / SAMPLE_RATE, self._done / self.rate)
        change = wet - self._bypass.at(self._done_inside, count, SAMPLE_RATE) * self._dry_inside[:, :count]
        self._dry_inside, self._done_inside = self._dry_inside[:, count:], self._done_inside + count
        y = self.down.process(change, final)[:, : self._dry.shape[1]]
        y = y + self._bypass.at(self._done, y.shape[1], self.rate) * self._dry[:, : y.shape[1]]
        self._dry, self._done = self._dry[:, y.shape[1] :], self._done + y.shape[1]
        return y


class Residual:
    """Gives a line's input minus its output.

    A line's output lags behind its input, so the input waits here until the output that belongs to it has
    arrived.
    """

    def __init__(self, line: Line | ResampledLine, channels: int) -> None:
        self.line, self._waiting = line, np.empty((channels, 0))

    def process(self, x: np.ndarray, alpha: float, final: bool = False) -> np.ndarray:
        """What has been removed so far."""
        waiting, y = np.concatenate([self._waiting, x], axis=1), self.line.process(x, alpha, final)
        self._waiting = waiting[:, y.shape[1] :]
        return waiting[:, : y.shape[1]] - y
