"""The rules by which a claim is reproduced, or is not.

A verdict is worth something only if it could have been another. So every claim becomes a *band* in which our
measurement has to lie, and is put to a control: the same measurement, with the unprocessed input standing in
for TVF.
"""

from dataclasses import dataclass

from tvf.evaluation.intervals import Estimate

VERDICTS = ("reproduced", "not reproduced", "inconclusive", "uninformative", "not testable")
FACTOR, GAP = 2, 0.025
RULE = (
    f"An effect (E) must lie within a factor of {FACTOR} of the published one, or within its rounding. "
    "The paper has no unprocessed row, so a published gain is the published score minus our unprocessed one. "
    f"A gap (G) that the paper calls small must lie within {GAP} of zero, or 0.005 more than the "
    "paper's own where that is larger. A claim is reproduced if our whole interval is inside its band, "
    "not reproduced if all of it is outside, and otherwise inconclusive. Doing nothing puts the unprocessed "
    "input in the place of TVF; if its value is in the band too, a claim that we do not fail is uninformative. "
    "A claim that needs data or a model that the run lacks is not testable; any stand-in's value is still shown."
)


@dataclass(frozen=True)
class Band:
    """The values that bear a claim out."""

    low: float
    high: float

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high


def effect_band(published: float, rounding: float) -> Band:
    """Rule E.

    The sign of an effect is too easy to match, and its exact size too hard, since our training data differ
    from the paper's. We ask for the size to within a factor of two. `rounding` is half a unit in the last
    digit that the paper prints.
    """
    edges = (published / FACTOR, published * FACTOR, published - rounding, published + rounding)
    return Band(min(edges), max(edges))


def gap_band(published: float) -> Band:
    """Rule G. It is widened only where the paper's own figure would fail it."""
    widest = GAP if abs(published) < GAP else abs(published) + 0.005
    return Band(-widest, widest)


def verdict(band: Band, ours: Estimate, nothing: float) -> str:
    """Judge our estimate, given the value that doing nothing gets."""
    if ours.high < band.low or ours.low > band.high:
        return "not reproduced"
    if nothing in band:
        return "uninformative"
    return "reproduced" if ours.low in band and ours.high in band else "inconclusive"
