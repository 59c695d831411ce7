"""What the equaliser did to a recording, frame by frame, on the same axis as its spectrogram."""

from dataclasses import dataclass, replace

import numpy as np

from tvf.filters.bands import FRAME, SAMPLE_RATE, response
from tvf.models.weights import DEFAULT_MODEL, ModelName
from tvf.runtime.alpha import checked_alpha
from tvf.runtime.buffering import Line, repaired
from tvf.runtime.engine import Engine, load_engine
from tvf.runtime.paper import design, hold_blend

AXIS_HZ = np.geomspace(20, 22_000, 160)


@dataclass(frozen=True)
class Action:
    """The audio before and after, and the knobs (frames, stages) of each stage of the cascade."""

    noisy: np.ndarray  # (samples,), or (samples, channels) for linked channels
    output: np.ndarray
    kinds: list[str]  # low_shelf, peaking, high_shelf, or broadband, which has a gain only
    gain_db: np.ndarray
    freq_hz: np.ndarray
    q: np.ndarray
    wet: float = 1.0  # the cascade's share of the output; the rest is the input
    held: np.ndarray | float = 1.0  # (frames, 1): the factor by which a limit on the cut lowered `wet`
    first_frame: int = 0  # in the recording, if this is an excerpt
    passes: int = 1  # 2 if the sound goes through every stage forward and then backward
    rate: float = SAMPLE_RATE
    frame: int = FRAME  # in samples

    @property
    def times_s(self) -> np.ndarray:
        """When each frame starts."""
        return (self.first_frame + np.arange(len(self.gain_db))) * self.frame / self.rate

    def sos(self) -> np.ndarray:
        """The coefficients (frames, stages, 6), in SciPy's order."""
        columns = np.zeros((len(self.gain_db), 5, len(self.kinds)))
        freq_hz = self.freq_hz * (SAMPLE_RATE / self.rate)  # since `design` assumes 48 kHz
        for knobs, coefficients in zip(np.stack([self.gain_db, freq_hz, self.q], axis=1), columns):
            design(knobs, coefficients, self.kinds[0] == "low_shelf")
        if self.kinds[-1] == "broadband":
            columns[:, :, -1] = np.outer(10 ** (self.gain_db[:, -1] / 20), [1, 0, 0, 0, 0])
        return np.insert(columns.transpose(0, 2, 1), 3, 1.0, axis=2)

    def curve_db(self, freq_hz: np.ndarray = AXIS_HZ) -> np.ndarray:
        """The gain that is heard, (frames, points). It is NaN above half the sample rate."""
        parts = np.array_split(self.sos(), len(self.gain_db) // 128 + 1)
        cascade = np.concatenate([response(part, freq_hz, self.rate).prod(axis=1) for part in parts])
        cascade = np.abs(cascade) ** 2 if self.passes == 2 else cascade
        wet = self.wet * self.held
        curve_db = 20 * np.log10(np.abs(1 - wet + wet * cascade) + 1e-9)
        return np.where(np.asarray(freq_hz) > self.rate / 2, np.nan, curve_db)


class Tracer(Line):
    """A model at one strength, which hears a recording from its start, in whole frames.

    What a model does depends on all that it has heard, and on the engine's `reach` after if it looks ahead.
    """

    def __init__(
        self, alpha: float, engine: Engine, limit_db: float | None = None, channels: int = 1
    ) -> None:
        super().__init__(engine, channels, True, limit_db)
        self.alpha = checked_alpha(alpha)
        self._skipped = 0
        self._traces: list[np.ndarray] = []

    def _run(self, x: np.ndarray, length: int, alpha: float) -> np.ndarray:
        self._traces.append(np.tile(self.engine.knobs, (-(-length // self.engine.frame), 1, 1)))
        return self.engine.run(x, self.states[0], alpha, self.limit_db, self._traces[-1])

    def _hear(self, x: np.ndarray, final: bool) -> np.ndarray:
        rows = np.ascontiguousarray(x.reshape(len(x), self.channels).T)
        return self.process(rows, self.alpha, final).T.reshape(-1, *x.shape[1:])

    def skip(self, x: np.ndarray) -> None:
        """Hear the next samples, and keep no record."""
        self._skipped += len(x)
        self._hear(x, False)
        self._traces.clear()

    def action(self, x: np.ndarray, after: np.ndarray | None = None) -> Action:
        """Hear the excerpt and the samples after it, and keep a record of every decision in the excerpt."""
        engine = self.engine
        late = self._waiting.length  # skipped samples that are still to come out
        y = self._hear(x if after is None else np.r_[x, after], True)[late:]
        trace = np.concatenate([engine.knobs[None][:0], *self._traces])[late // engine.frame :]
        gain_db, freq_hz, q = trace[: -(-len(x) // engine.frame)].transpose(1, 0, 2)
        wet = self.alpha if engine.blends else 1.0
        action = Action(x, y[: len(x)], list(engine.kinds), gain_db, freq_hz, q, wet, passes=engine.passes)
        if engine.blends and self.limit_db is not None:
            frames = np.ascontiguousarray(np.delete(action.sos(), 3, axis=2).transpose(0, 2, 1))
            held = [[hold_blend(frame, len(engine.kinds), self.limit_db)] for frame in frames]
            action = replace(action, held=np.array(held))
        return replace(
            action, first_frame=self._skipped // engine.frame, rate=engine.rate, frame=engine.frame
        )


def action_of(audio: np.ndarray, alpha: float = 1.0, model: ModelName = DEFAULT_MODEL) -> Action:
    """Denoise 48 kHz mono audio, and keep a record of every decision."""
    return Tracer(alpha, load_engine(model)).action(repaired(audio))


def spectrogram_db(audio: np.ndarray, rate: float = SAMPLE_RATE, frame: int = FRAME) -> np.ndarray:
    """Level in dBFS on `AXIS_HZ`, one row for each frame: (frames, points). Channels' powers are averaged."""
    window = np.hanning(size := 4 * frame)
    channels = np.atleast_2d(np.asarray(audio).T)
    power = np.zeros((-(-len(audio) // frame), size // 2 + 1))
    for channel in channels:
        padded = np.pad(channel, ((size - frame) // 2, (size - frame) // 2 + -len(audio) % frame))
        frames = np.lib.stride_tricks.sliding_window_view(padded, size)[::frame]
        power += np.abs(np.fft.rfft(frames * window) * 2 / window.sum()) ** 2 / len(channels)
    bins = AXIS_HZ * size / rate
    distance = np.abs(np.arange(size // 2 + 1)[:, None] - bins) / np.maximum(np.gradient(bins), 1)
    weights = np.maximum(1 - distance, 0)
    return 10 * np.log10(power @ (weights / weights.sum(axis=0).clip(1e-9)) + 1e-14)
