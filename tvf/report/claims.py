"""Each quantitative claim of the paper, measured and judged. `assets/claims.toml` lists them.

Every claim becomes a band in which our measurement has to lie, and `Claim.verdict` is the one rule that
compares the two.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace

import msgspec

from tvf.errors import TvfError
from tvf.evaluation.scores import BASELINES, Estimate, number
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.project import ASSETS
from tvf.report.estimates import estimate
from tvf.report.paper_tables import TOLERANCE, hard_test_note
from tvf.report.table import ABSENT, HARD, Table, caption, published_decimals, total_cost
from tvf.study.results import PUBLISHED, Results, decimals, published

VERDICTS = ("confirmed", "refuted", "consistent", "different", "inconclusive", "not tested")
FACTOR = 2
GAP = 0.025
GAP_MARGIN = 0.005
COUNT_TOLERANCE = 0.05


@dataclass(frozen=True)
class Difference:
    """A claim about `first` minus `second`, which go by their names in `published.toml`."""

    key: str
    main: str
    text: str
    rule: str
    test: str
    metric: str
    first: str
    second: str
    needs: str = ""


_LISTED = msgspec.toml.decode((ASSETS / "claims.toml").read_bytes())
DIFFERENCES = msgspec.convert(_LISTED["differences"], list[Difference])
MAIN_CLAIMS: dict[str, str] = _LISTED["main"]


@dataclass(frozen=True)
class Band:
    """The values that bear a claim out."""

    low: float
    high: float

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high

    def text(self, form: str) -> str:
        """The two ends, or the one that is finite."""
        high = number(self.high, form)
        return f"{number(self.low, form)} to {high}" if self.low > -math.inf else f"up to {high}"


def effect_band(theirs: float, rounding: float) -> Band:
    """Rule E. An effect's sign is too easy to match, and on other training data its exact size is too hard."""
    edges = (theirs / FACTOR, theirs * FACTOR, theirs - rounding, theirs + rounding)
    return Band(min(edges), max(edges))


def gap_band(theirs: float) -> Band:
    """Rule G. It is widened only where the paper's own figure would fail it."""
    widest = GAP if abs(theirs) < GAP else abs(theirs) + GAP_MARGIN
    return Band(-widest, widest)


@dataclass(frozen=True)
class Claim:
    """One value of the paper's beside ours."""

    key: str
    main: str  # the key of the main claim that it bears on
    text: str
    form: str  # in which its numbers are printed
    theirs: float | None = None
    ours: Estimate | None = None
    band: Band | None = None  # None if the run cannot test the claim
    nothing: float = math.nan  # a gap, with the unprocessed input in the place of our replica
    exact: bool = False  # ours is no mean, and has no interval
    test: str = ""

    @property
    def verdict(self) -> str:
        """Where our interval lies against the band. Ends that are printed alike count as touching."""
        if not (self.band and self.ours):
            return "not tested"
        ends = (self.ours.low, self.ours.high, self.band.low, self.band.high)
        low, high, least, most = (float(format(end, self.form)) for end in ends)
        if self.exact:
            return "confirmed" if least <= low <= most else "refuted"
        if least < low and high < most:
            return "consistent"
        return "different" if high < least or low > most else "inconclusive"

    @property
    def theirs_text(self) -> str:
        return ABSENT if self.theirs is None else number(self.theirs, self.form)

    @property
    def ours_text(self) -> str:
        if not self.ours:
            return ABSENT
        return number(self.ours.mean, self.form) if self.exact else self.ours.text(self.form)


def _on_the_papers_test(results: Results) -> bool:
    return results.record.test == "valentini-test"


def _published_difference(results: Results, claim: Difference) -> float | None:
    """The paper's tables have no unprocessed row. Its files are ours, so a gain takes our score of them."""
    first = published(claim.test, claim.first, claim.metric)
    second = published(claim.test, claim.second, claim.metric)
    if claim.second == "unprocessed":
        unprocessed = results.scores(claim.test, "unprocessed", claim.metric)
        second = unprocessed.mean() if unprocessed.count() and _on_the_papers_test(results) else None
    return None if first is None or second is None else first - second


def _measured(results: Results, claim: Difference) -> Claim:
    """One difference. It is not tested with a stand-in for the metric, or without the corpus that it needs."""
    aliases = {"alpha_0": "unprocessed", "alpha_1": "paper"}
    first, second = (aliases.get(name, name) for name in (claim.first, claim.second))
    theirs = _published_difference(results, claim)
    ours = estimate(results, claim.test, claim.metric, first, second)
    form = f"+.{max(decimals(claim.metric), 2)}f"
    found = Claim(claim.key, claim.main, claim.text, form, theirs, ours, test=claim.test)
    same_data = _on_the_papers_test(results) and claim.needs in results.record.training["narrow"].corpus
    if theirs is None or not (ours and same_data):
        return found
    rounding = 0.5 * 10 ** -published_decimals(claim.first, claim.metric)
    band = gap_band(theirs) if claim.rule == "G" else effect_band(theirs, rounding)
    nothing = first in BASELINES and estimate(results, claim.test, claim.metric, first, "unprocessed")
    return replace(found, band=band, nothing=nothing.mean if nothing else math.nan)


def _fwp(results: Results) -> Claim:
    """The paper says that its cell shrinks the model more than tenfold at little cost, and gives no figure.

    That holds if the run's largest GRU has ten times the parameters, and leads by no more than the tolerance
    in PESQ. This rule was fixed before any GRU was scored.
    """
    record = results.record
    claim = Claim("fwp", "fwp", "PESQ: large GRU − replica", "+.2f")
    grus = [name for name in record.variants if record.training[name].recipe.architecture.paper_cell == "gru"]
    size, largest = max(((total_cost(results, name)[0], name) for name in grus), default=(0, ""))
    ours = estimate(results, "standard", "pesq", largest, "paper")
    if not (ours and _on_the_papers_test(results)) or size < 10 * total_cost(results, "paper")[0]:
        return claim
    return replace(claim, ours=ours, band=Band(-math.inf, TOLERANCE["pesq"]))


def _exact(claim: Claim, ours: float, band: Band) -> Claim:
    return replace(claim, ours=Estimate(ours, ours, ours), band=band, exact=True)


def _stability(results: Results) -> list[Claim]:
    if results.record.poles is None or results.record.switching_growth is None:
        raise TvfError("the run has not finished, so its claims cannot be judged yet")
    theirs = PUBLISHED["text"]["pole_radius"]
    radius = Claim("radius", "stable", "Largest pole radius on the test", ".4f", theirs)
    growth = Claim("stable", "stable", "Growth in two frames, constructed", ".2f")
    return [
        _exact(radius, results.record.poles.radius, Band(-math.inf, 1)),
        _exact(growth, results.record.switching_growth, Band(-math.inf, 1)),
    ]


def _count(key: str, text: str, theirs: float, ours: float) -> Claim:
    band = Band(theirs * (1 - COUNT_TOLERANCE), theirs * (1 + COUNT_TOLERANCE))
    return _exact(Claim(key, "size", text, ".1f", theirs), ours, band)


def _counts(results: Results) -> list[Claim]:
    """The figures that follow from the design alone."""
    parameters, macs = total_cost(results, "paper")
    share = results.record.costs["paper"]["cascade"].macs / macs
    theirs = PUBLISHED["cost"]["paper"] | PUBLISHED["text"]
    return [
        _count("parameters", "Parameters (thousands)", theirs["parameters"] / 1e3, parameters / 1e3),
        _count("latency", "Latency (ms)", theirs["latency_ms"], 1e3 * FRAME / SAMPLE_RATE),
        _count("macs", "Cost (M MAC/s)", theirs["macs"] / 1e6, macs / 1e6),
        _count("share", "The cascade's share of it (%)", 100 * theirs["cascade_share"], 100 * share),
    ]


def claims(results: Results) -> list[Claim]:
    """Every claim. DeepFilterNet3 is its released weights, since our retraining of it did not converge."""
    measured = (_measured(results, claim) for claim in DIFFERENCES)
    return [*_counts(results), *measured, _fwp(results), *_stability(results)]


def tally(found: list[Claim]) -> Counter[str]:
    """How many claims got each verdict."""
    return Counter(claim.verdict for claim in found)


def claims_table(results: Results) -> Table:
    """Every claim that the run could test, under the main claim that it bears on."""
    found = claims(results)
    note = hard_test_note(results)
    own_corpus = "valentini-train" not in results.record.training["paper"].corpus
    rows = []
    for place, (main, sentence) in enumerate(MAIN_CLAIMS.items(), 1):
        rows += [[], [f"**{place}. {sentence}**"]]
        for claim in (claim for claim in found if claim.main == main and claim.band):
            assert claim.band
            verdict = claim.verdict
            if verdict in ("consistent", "different") and (own_corpus or (note and claim.test in HARD)):
                verdict += ", on other data"
            nothing = "" if math.isnan(claim.nothing) else number(claim.nothing, claim.form)
            numbers = [claim.theirs_text, claim.band.text(claim.form), claim.ours_text]
            rows.append([claim.text, *numbers, verdict, nothing])
    text = caption(results, "claims", untested=tally(found)["not tested"], note=note)
    return Table(text, ["", "Published", "Tolerance", "Ours", "Verdict", "Unprocessed"], rows[1:])
