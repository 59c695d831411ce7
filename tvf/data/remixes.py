"""Ways to bring a test pair to a fixed signal-to-noise ratio.

The paper says that its hard test is the standard one, remixed at −5, 0 and 5 dB. It does not say how the
speech is measured, which noise a file gets, or how loud the result is. Each answer gives another test, and
the hearing indices depend on all three. The pipeline scores the baselines under every reading here, and
compares them with the published values.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.signal import lfilter

from tvf.data.pools import rms
from tvf.data.testsets import Item
from tvf.files import key_of
from tvf.filters.bands import SAMPLE_RATE


def active_rms(speech: np.ndarray) -> float:
    """The RMS of speech over the time in which it is active.

    The *active level* leaves out the pauses. Following method B of ITU-T P.56, we smooth the envelope, count
    the time that it spends above a threshold (and 0.2 s after), and raise the threshold until it is 15.9 dB
    below the level of that time.
    """
    pole, hangover = np.exp(-1 / (0.03 * SAMPLE_RATE)), SAMPLE_RATE // 5
    envelope = lfilter([(1 - pole) ** 2], np.poly([pole, pole]), np.abs(speech))
    thresholds = np.sort(maximum_filter1d(envelope, hangover + 1, mode="constant", origin=hangover // 2))
    levels = rms(speech) * np.sqrt(len(speech) / np.arange(len(speech), 0, -1))
    return float(levels[np.argmax(levels <= thresholds * 10 ** (15.9 / 20))])


@dataclass(frozen=True)
class Reading:
    """One answer to each open question."""

    label: str
    active: bool = False  # measure the speech without its pauses
    borrowed: bool = False  # take the noise of another file
    level: str = "speech"  # what sets the level: "speech", "noise", or the mixture's "rms", "peak" or "quiet"


READINGS = {
    "own": Reading("The file's own noise, added to the speech as it is"),
    "active": Reading("Active speech level", active=True),
    "borrowed": Reading("The noise of another file", borrowed=True),
    "noise": Reading("The speech scaled, and not the noise", level="noise"),
    "rms": Reading("The mixture as loud as the noisy file", level="rms"),
    "peak": Reading("The mixture's peak at full scale", level="peak"),
    "quiet": Reading("The mixture at −35 dBFS", level="quiet"),
}


@dataclass(frozen=True)
class Remix(Item):
    """A pair at `snr_db` under some reading. `lender` is the pair whose noise it may borrow."""

    reading: Reading = READINGS["own"]
    lender: Item | None = None

    def read(self, longest_s: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The clean and the noisy audio at 48 kHz."""
        clean, noisy = Item(self.name, self.clean, self.noisy).read(longest_s)
        lent_clean, lent_noisy = self.lender.read(longest_s) if self.lender else (clean, noisy)
        noise = np.resize(lent_noisy - lent_clean, len(clean))
        gain = (
            (active_rms if self.reading.active else rms)(clean)
            / rms(noise)
            * 10 ** (-(self.snr_db or 0) / 20)
        )
        mixture = clean + noise * gain
        scales = {
            "speech": 1,
            "noise": 1 / gain,
            "rms": rms(noisy) / rms(mixture),
            "peak": 1 / np.abs(mixture).max(),
            "quiet": 10 ** (-35 / 20) / rms(mixture),
        }
        return clean * scales[self.reading.level], mixture * scales[self.reading.level]

    def key(self) -> str:
        """Changes with the files, the ratio and the reading."""
        return key_of(
            super().key(), self.reading.active, self.reading.level, self.lender and self.lender.key()
        )


def remixed(pairs: list[Item], snr_db: float, reading: str) -> list[Item]:
    """The standard test's pairs at one ratio, under one of `READINGS`."""
    if reading == "own":
        return [Item(pair.name, pair.clean, pair.noisy, snr_db) for pair in pairs]
    chosen, order = READINGS[reading], np.random.default_rng(0).permutation(len(pairs))
    lenders = {index: pairs[other] for index, other in zip(order, np.roll(order, 1)) if chosen.borrowed}
    return [
        Remix(pair.name, pair.clean, pair.noisy, snr_db, chosen, lenders.get(n))
        for n, pair in enumerate(pairs)
    ]
