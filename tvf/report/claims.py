"""Each quantitative claim of the paper, measured and judged. `assets/claims.toml` lists them.

Every claim becomes a band in which our measurement has to lie, and `Claim.agreement` is the one rule that
compares the two. A detailed claim's verdict adds a control: the same measurement, with the unprocessed input
standing in for TVF. A main claim counts the agreements of its values, and asks apart whether there is a benefit.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace

import msgspec

from tvf.errors import TvfError
from tvf.evaluation.scores import BASELINES, RETRAINED, Estimate
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.project import ASSETS
from tvf.report.estimates import estimate
from tvf.report.paper_tables import TOLERANCE, hard_test_note
from tvf.report.table import ABSENT, HARD, Table, caption, number, published_decimals, total_cost
from tvf.study.results import PUBLISHED, Results, decimals, published

VERDICTS = ("reproduced", "not reproduced", "inconclusive", "uninformative", "not testable")
FACTOR = 2
GAP = 0.025
GAP_MARGIN = 0.005
COUNT_TOLERANCE = 0.05
RADIUS_TOLERANCE = 1e-4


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


@dataclass(frozen=True)
class Gain:
    """A score in which one of our models should beat the unprocessed input."""

    label: str
    test: str
    metric: str
    system: str = "paper"


@dataclass(frozen=True)
class MainClaim:
    """A claim of the paper's abstract or conclusion, in plain words."""

    key: str
    sentence: str
    shown: str = ""
    figure: str = ""
    gains: tuple[Gain, ...] = ()


_LISTED = msgspec.toml.decode((ASSETS / "claims.toml").read_bytes())
DIFFERENCES = msgspec.convert(_LISTED["differences"], list[Difference])
MAIN_CLAIMS = msgspec.convert(_LISTED["main"], list[MainClaim])


@dataclass(frozen=True)
class Band:
    """The values that bear a claim out."""

    low: float
    high: float

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high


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
    nothing: float = 0.0  # our value with the unprocessed input in the place of TVF
    exact: bool = False  # ours is no mean, and has no interval
    rule: str = ""
    test: str = ""
    stand_in: str = ""  # the metric that we measured, if it is not the paper's

    @property
    def agreement(self) -> str:
        """Where our whole interval lies: "within" the band or "outside" it, or else "unclear" or "untested"."""
        if not (self.band and self.ours):
            return "untested"
        if self.ours.high < self.band.low or self.ours.low > self.band.high:
            return "outside"
        return "within" if self.ours.low in self.band and self.ours.high in self.band else "unclear"

    @property
    def verdict(self) -> str:
        """The agreement, with no credit for a check that doing nothing would pass too."""
        if not (self.band and self.ours):
            return "not testable"
        if self.nothing in self.band and self.agreement != "outside":
            return "uninformative"
        return {"within": "reproduced", "outside": "not reproduced", "unclear": "inconclusive"}[
            self.agreement
        ]

    @property
    def theirs_text(self) -> str:
        if self.theirs is not None:
            return number(self.theirs, self.form)
        return f"≤ {self.band.high:g}" if self.exact and self.band else "no figure"

    @property
    def ours_text(self) -> str:
        if not self.ours:
            return ABSENT
        text = number(self.ours.mean, self.form) if self.exact else self.ours.text(self.form)
        return f"{text} {self.stand_in}".strip()

    @property
    def nothing_text(self) -> str:
        if not self.band:
            return ABSENT
        value = number(self.nothing, "g" if self.exact else self.form)
        return f"{value} passes" if self.nothing in self.band else f"{value} fails"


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
    """One difference, with TVF and with the unprocessed input in its place."""
    aliases = {"alpha_0": "unprocessed", "alpha_1": "paper"}
    names = [aliases.get(name, name) for name in (claim.first, claim.second)]
    idle = [name if name in (*BASELINES, RETRAINED) else "unprocessed" for name in names]
    metric = claim.metric.replace("sigmos", results.mos)
    stand_in = results.mos.upper() if metric != claim.metric else ""
    theirs = _published_difference(results, claim)
    ours = estimate(results, claim.test, metric, *names)
    nothing = estimate(results, claim.test, metric, *idle)
    form = f"+.{max(decimals(metric), 2)}f"
    found = Claim(claim.key, claim.main, claim.text, form, theirs, ours, rule=claim.rule, test=claim.test)
    same_data = _on_the_papers_test(results) and claim.needs in results.record.training["narrow"].corpus
    if theirs is None or stand_in or not (ours and nothing and same_data):
        return replace(found, stand_in=stand_in)
    rounding = 0.5 * 10 ** -published_decimals(claim.first, claim.metric)
    band = gap_band(theirs) if claim.rule == "G" else effect_band(theirs, rounding)
    return replace(found, band=band, nothing=nothing.mean)


def _fwp(results: Results) -> Claim:
    """The paper says that its cell shrinks the model more than tenfold at little cost, and gives no figure.

    That holds if the run's largest GRU has ten times the parameters, and leads by no more than the tolerance
    in PESQ. This rule was fixed before any GRU was scored.
    """
    record = results.record
    claim = Claim("fwp", "fwp", f"PESQ: large GRU − FWP, at most {TOLERANCE['pesq']}", "+.2f")
    grus = [name for name in record.variants if record.training[name].recipe.architecture.paper_cell == "gru"]
    size, largest = max(((total_cost(results, name)[0], name) for name in grus), default=(0, ""))
    ours = estimate(results, "standard", "pesq", largest, "paper")
    nothing = estimate(results, "standard", "pesq", largest, "unprocessed")
    if not (ours and nothing and _on_the_papers_test(results)) or size < 10 * total_cost(results, "paper")[0]:
        return claim
    return replace(claim, ours=ours, band=Band(-math.inf, TOLERANCE["pesq"]), nothing=nothing.mean)


def _exact(claim: Claim, ours: float, band: Band | None) -> Claim:
    return replace(claim, ours=Estimate(ours, ours, ours), band=band, exact=True)


def _stability(results: Results) -> list[Claim]:
    """Doing nothing is a wire, which has no poles and cannot grow, so both controls are zero."""
    if results.record.poles is None or results.record.switching_growth is None:
        raise TvfError("the run has not finished, so its claims cannot be judged yet")
    theirs = PUBLISHED["text"]["pole_radius"]
    near = (
        Band(theirs - RADIUS_TOLERANCE, theirs + RADIUS_TOLERANCE) if _on_the_papers_test(results) else None
    )
    radius = Claim(
        "radius", "stable", f"Worst pole radius on the test set, to {RADIUS_TOLERANCE}", ".4f", theirs
    )
    growth = Claim("stable", "stable", "Cannot go unstable: growth in two frames", ".2f")
    return [
        _exact(radius, results.record.poles.radius, near),
        _exact(growth, results.record.switching_growth, Band(0, 1)),
    ]


def claims(results: Results) -> list[Claim]:
    """Every detailed claim, with the released DeepFilterNet3."""
    return [*(_measured(results, claim) for claim in DIFFERENCES), *_stability(results), _fwp(results)]


def against_retrained(results: Results) -> list[Claim]:
    """The claims about DeepFilterNet3 again, with the run's retrained model if it has one."""
    return [
        _measured(results, replace(claim, first=RETRAINED, text=claim.text.replace("†", "")))
        for claim in DIFFERENCES
        if claim.first == "deepfilternet3" and results.record.retrained
    ]


def tally(found: list[Claim]) -> dict[str, int]:
    """How many claims got each verdict."""
    return {verdict: sum(claim.verdict == verdict for claim in found) for verdict in VERDICTS}


def _count(key: str, text: str, theirs: float, ours: float) -> Claim:
    band = Band(theirs * (1 - COUNT_TOLERANCE), theirs * (1 + COUNT_TOLERANCE))
    return _exact(Claim(key, "size", text, ".1f", theirs), ours, band)


def counts(results: Results) -> list[Claim]:
    """The figures that follow from the design alone. They say nothing of denoising, so no tally holds them."""
    parameters, macs = total_cost(results, "paper")
    share = results.record.costs["paper"]["cascade"].macs / macs
    theirs = PUBLISHED["cost"]["paper"] | PUBLISHED["text"]
    found = [
        _count("parameters", "Parameters (thousands)", theirs["parameters"] / 1e3, parameters / 1e3),
        _count("latency", "Latency (ms)", theirs["latency_ms"], 1e3 * FRAME / SAMPLE_RATE),
        _count("macs", "Cost (M MAC/s)", theirs["macs"] / 1e6, macs / 1e6),
        _count("share", "The cascade's share of it (%)", 100 * theirs["cascade_share"], 100 * share),
    ]
    for name, label in (("deepfilternet3", "DeepFilterNet3"), ("gtcrn", "GTCRN")):
        rival = PUBLISHED["cost"][name]["macs"]
        found.append(_count(f"ratio_{name}", f"{label}'s cost over it", rival / theirs["macs"], rival / macs))
    if _on_the_papers_test(results) and (poles := results.record.poles):
        text = "Sections emitted (millions)"
        found.append(_count("sections", text, theirs["sections_emitted"] / 1e6, poles.sections / 1e6))
    return found


@dataclass(frozen=True)
class Finding:
    """A main claim, the values that bear on it by key, and its gains over the unprocessed input."""

    claim: MainClaim
    values: dict[str, Claim]
    gains: dict[Gain, Estimate]

    @property
    def agreements(self) -> Counter[str]:
        return Counter(value.agreement for value in self.values.values())

    @property
    def replicates(self) -> str:
        """Yes if all the values that could be tested agree. No if some disagree and none agrees."""
        count = self.agreements
        if count["within"]:
            return "Partly" if count["outside"] or count["unclear"] else "Yes"
        if count["outside"]:
            return "No"
        return "Unclear" if count["unclear"] else "Not tested"

    @property
    def helps(self) -> str:
        """A gain counts only if its whole interval is above zero, so doing nothing is never credited with one."""
        if not self.gains:
            return "Not tested" if self.claim.gains else "Does not apply"
        better = [change.low > 0 for change in self.gains.values()]
        if all(better):
            return "Yes"
        return "Mixed" if any(better) else "No"


def _as_score(results: Results, claim: Claim) -> Claim:
    """A gain over the unprocessed input as the score that the paper prints, held to its metric's tolerance."""
    if claim.key not in TOLERANCE or claim.theirs is None or not (claim.band and claim.ours):
        return claim
    floor = results.scores("standard", "unprocessed", claim.key).mean()
    theirs = floor + claim.theirs
    ours = Estimate(*(floor + value for value in claim.ours))
    band = Band(theirs - TOLERANCE[claim.key], theirs + TOLERANCE[claim.key])
    return replace(claim, form=claim.form.removeprefix("+"), theirs=theirs, ours=ours, band=band)


def findings(results: Results) -> list[Finding]:
    """Every main claim. Like the paper, they use a retrained DeepFilterNet3 if the run has one."""
    measured = (*counts(results), *claims(results), *against_retrained(results))
    found = []
    for main in MAIN_CLAIMS:
        values = {claim.key: _as_score(results, claim) for claim in measured if claim.main == main.key}
        gains = {g: estimate(results, g.test, g.metric, g.system, "unprocessed") for g in main.gains}
        found.append(Finding(main, values, {gain: change for gain, change in gains.items() if change}))
    return found


def findings_table(results: Results) -> Table:
    """The main claims, with both answers and the figures that decide them."""
    rows: list[list[str]] = []
    for place, finding in enumerate(findings(results), 1):
        replicates = caption(results, "replicates", finding=finding, count_tolerance=COUNT_TOLERANCE)
        helps = caption(results, "helps", finding=finding)
        rows += [[], [f"{place}. {finding.claim.sentence}", replicates, helps]]
    align = "".join(
        rf">{{\raggedright\arraybackslash}}p{{{share}\linewidth}}" for share in (0.22, 0.37, 0.33)
    )
    header = ["The paper's claim", "Do its numbers replicate?", "Is there a benefit over doing nothing?"]
    return Table(caption(results, "findings", note=hard_test_note(results)), header, rows[1:], align=align)


def grouped_claims_table(results: Results) -> Table:
    """The detailed claims, under the numbers of their main claims."""
    places = {main.key: place for place, main in enumerate(MAIN_CLAIMS, 1)}
    note = hard_test_note(results)
    rows = []
    for claim in sorted(claims(results), key=lambda claim: places[claim.main]):
        verdict = claim.verdict
        if note and claim.band and claim.test in HARD:
            verdict += " on our hard test"
        numbers = [claim.theirs_text, claim.ours_text, claim.nothing_text]
        rows.append([f"{places[claim.main]}. {claim.text}", claim.rule, *numbers, verdict])
    text = caption(results, "claims", factor=FACTOR, gap=GAP, margin=GAP_MARGIN, note=note)
    return Table(text, ["Claim", "Rule", "Published", "Ours", "Doing nothing", "Verdict"], rows)


def retrained_table(results: Results) -> Table | None:
    """The claims about DeepFilterNet3, with its released weights and with those that the run trained."""
    if not (again := against_retrained(results)):
        return None
    released = {claim.key: [claim.ours_text, claim.verdict] for claim in claims(results)}
    rows = [[c.text, c.theirs_text, *released[c.key], c.ours_text, c.verdict] for c in again]
    header = ["Claim", "Published", "Ours", "Verdict", "Ours", "Verdict"]
    return Table(caption(results, "retrained"), header, rows, [("", 2), ("Released", 2), ("Retrained", 2)])


def counts_table(results: Results) -> Table:
    """Whether each count agrees."""
    rows = [
        [count.text, count.theirs_text, count.ours_text, "yes" if count.agreement == "within" else "no"]
        for count in counts(results)
    ]
    header = ["", "Published", "Ours", f"Within {COUNT_TOLERANCE:.0%}"]
    return Table(caption(results, "counts"), header, rows, align="lrrl")
