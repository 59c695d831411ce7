"""Each quantitative claim of the paper, with a verdict by rule.

This notebook lists the claims and measures them. The rules and the intervals have notebooks of their own, and
so do the counts and the baselines, which are outside the tally.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from tvf.errors import TvfError
from tvf.evaluation.baseline_list import BASELINES, RETRAINED
from tvf.evaluation.intervals import RESAMPLES, Estimate, interval  # noqa: F401
from tvf.report.baseline_agreement import TOLERANCE, hard_test_note
from tvf.report.decision_rules import RULE, VERDICTS, Band, effect_band, gap_band, verdict
from tvf.report.estimates import coverage, estimate
from tvf.report.table import HARD, HEADS, Table, total_cost
from tvf.study.results import PUBLISHED, Results, decimals, published

RADIUS_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Difference:
    """A claim about `first` minus `second`, which go by their names in `published.toml`.

    Nearly every claim is a difference between two systems in one metric.
    """

    key: str
    text: str
    rule: str
    test: str
    metric: str
    first: str
    second: str
    needs: str = ""  # a corpus that the models must have been trained on


def _comparisons() -> Iterator[Difference]:
    for metric, head in (HEADS | {"sigmos_ovrl": "SIGMOS"}).items():
        yield Difference(
            metric, f"{head}: TVF − unprocessed", "E", "standard", metric, "paper", "unprocessed"
        )
    for suffix, loss in (("", "moderate"), ("_mild", "mild"), ("_moderate_severe", "mod. severe")):
        for index in ("haspi", "hasqi"):
            text = f"{HEADS[index]}, {loss}: DeepFilterNet3† − TVF"
            yield Difference(
                f"gap_{index}{suffix}", text, "G", "standard", index + suffix, "deepfilternet3", "paper"
            )
        text = f"HASPI, {loss}: GTCRN − TVF"
        yield Difference(f"gap_gtcrn{suffix}", text, "G", "standard", f"haspi{suffix}", "gtcrn", "paper")
    yield Difference("lead_gtcrn", "PESQ: GTCRN − TVF", "E", "standard", "pesq", "gtcrn", "paper")
    for test, snr in HARD.items():
        yield Difference(
            f"lead_{test}",
            f"PESQ, {snr}: DeepFilterNet3† − TVF",
            "E",
            test,
            "pesq",
            "deepfilternet3",
            "paper",
        )
    for name, label in (("gtcrn", "GTCRN"), ("deepfilternet3", "DeepFilterNet3†")):
        yield Difference(
            f"hard_{name}", f"HASPI, −5 dB: {label} − TVF", "E", "hard_-5", "haspi", name, "paper"
        )


def _sweeps() -> Iterator[Difference]:
    heads = {"sigmos_bak": "SIGMOS noise", "sigmos_sig": "SIGMOS signal", "haspi": "HASPI"}
    for key, change, first, second in (
        ("alpha", "alpha 1 − 0", "alpha_1", "alpha_0"),
        ("weight", "loss weight 200,000 − 1,000", "weight_200000", "weight_1000"),
    ):
        for metric, head in heads.items():
            yield Difference(
                f"{key}_{metric}", f"{head}, −5 dB: {change}", "E", "hard_-5", metric, first, second
            )
    for metric, test, rule in (
        ("pesq", "standard", "G"),
        ("haspi", "hard_-5", "E"),
        ("hasqi", "hard_-5", "E"),
    ):
        text = f"{HEADS[metric]}{', −5 dB' * (test in HARD)}: wide − narrow noise pool"
        yield Difference(f"data_{metric}", text, rule, test, metric, "wide", "narrow", "valentini-train")


DIFFERENCES = (*_comparisons(), *_sweeps())


@dataclass(frozen=True)
class Measured:
    """The numbers behind a verdict."""

    band: Band
    published: float  # NaN where the paper gives no figure
    ours: Estimate
    nothing: float


@dataclass(frozen=True)
class Claim:
    """One row of the claims table."""

    key: str
    text: str
    rule: str
    theirs: str
    ours: str
    verdict: str
    nothing: str = "–"
    on_hard_test: bool = False
    measured: Measured | None = None


def _published_difference(results: Results, claim: Difference) -> float | None:
    """The paper never scores the unprocessed files. They are the same files as ours, so for a gain we put our
    own score of them beside its figure. That cannot be done for SIGMOS, unless the run has SIGMOS too.
    """
    first, second = (published(claim.test, name, claim.metric) for name in (claim.first, claim.second))
    if claim.second == "unprocessed":
        unprocessed = results.scores(claim.test, "unprocessed", claim.metric)
        second = (
            unprocessed.mean() if unprocessed.count() and results.record.test == "valentini-test" else None
        )
    return None if first is None or second is None else first - second


def _band(claim: Difference, theirs: float) -> Band:
    coarse = claim.metric == "estoi" or claim.first.startswith(("alpha", "weight"))  # printed to two decimals
    rounding = 0.005 if coarse else 0.5 * 10 ** -decimals(claim.metric)
    return gap_band(theirs) if claim.rule == "G" else effect_band(theirs, rounding)


def judged(results: Results, claim: Difference) -> Claim:
    """Measure one difference, with TVF and with the unprocessed input in its place, and apply its rule."""
    names = [
        {"alpha_0": "unprocessed", "alpha_1": "paper"}.get(name, name) for name in (claim.first, claim.second)
    ]
    idle = [name if name in (*BASELINES, RETRAINED) else "unprocessed" for name in names]
    metric, theirs = claim.metric.replace("sigmos", results.mos), _published_difference(results, claim)
    ours, nothing = (estimate(results, claim.test, metric, *pair) for pair in (names, idle))
    form = f"+.{decimals(metric) + (metric == 'si_sdr')}f"
    row = claim.key, claim.text, claim.rule, "no figure" if theirs is None else f"{theirs:{form}}"
    if ours is None or nothing is None:
        return Claim(*row, "–", "not testable")
    shown = ours.text(form) + " DNSMOS" * (metric != claim.metric)
    trained = claim.needs in results.record.training["narrow"].corpus
    if theirs is None or not (trained and results.record.test == "valentini-test" and metric == claim.metric):
        return Claim(*row, shown, "not testable")
    band = _band(claim, theirs)
    control = f"{nothing.mean:{form}} {'passes' if nothing.mean in band else 'fails'}"
    measured = Measured(band, theirs, ours, nothing.mean)
    return Claim(*row, shown, verdict(band, ours, nothing.mean), control, claim.test in HARD, measured)


def _fwp(results: Results) -> Claim:
    """The paper says that its FWP cell shrinks the model more than tenfold at little cost, and gives no figure.
    We compare it with the largest GRU variant of the run. The claim holds if that model has ten times the
    parameters, and leads by no more than the tolerance in PESQ. This rule was fixed before any GRU was
    scored.
    """
    record, row = (
        results.record,
        ("fwp", f"PESQ: large GRU − FWP, at most {TOLERANCE['pesq']}", "", "no figure"),
    )
    grus = [name for name in record.variants if record.training[name].recipe.architecture.paper_cell == "gru"]
    sizes = {name: total_cost(results, name)[0] for name in grus}
    largest = max(sizes, key=sizes.__getitem__, default="")
    ours, nothing = (
        estimate(results, "standard", "pesq", largest, other) for other in ("paper", "unprocessed")
    )
    if (
        not (ours and nothing and record.test == "valentini-test")
        or sizes[largest] < 10 * total_cost(results, "paper")[0]
    ):
        return Claim(*row, "–", "not testable")
    band = Band(-math.inf, TOLERANCE["pesq"])
    control = f"{nothing.mean:+.2f} {'passes' if nothing.mean in band else 'fails'}"
    measured = Measured(band, math.nan, ours, nothing.mean)
    return Claim(*row, ours.text("+.2f"), verdict(band, ours, nothing.mean), control, measured=measured)


def _design(results: Results) -> Iterator[Claim]:
    """Three claims are about the design. A wire has no poles and cannot blow up, which gives their controls."""
    if results.record.poles is None or results.record.switching_growth is None:
        raise TvfError("the run has not finished, so its claims cannot be judged yet")
    theirs, radius = PUBLISHED["text"]["pole_radius"], results.record.poles.radius
    near = Band(theirs - RADIUS_TOLERANCE, theirs + RADIUS_TOLERANCE)
    real, growth = results.record.test == "valentini-test", results.record.switching_growth
    said = verdict(near, Estimate(radius, radius, radius), 0) if real else "not testable"
    text = f"Worst pole radius on the test set, to {RADIUS_TOLERANCE:.4f}"
    yield Claim("radius", text, "", f"{theirs}", f"{radius:.4f}", said, "0 fails")
    said = verdict(Band(0, 1), Estimate(growth, growth, growth), 0)
    yield Claim(
        "stable", "Cannot go unstable: growth in two frames", "", "≤ 1", f"{growth:.2f}", said, "0 passes"
    )
    yield _fwp(results)


def claims(results: Results) -> list[Claim]:
    """Every claim, in the order of the table."""
    return [*(judged(results, claim) for claim in DIFFERENCES), *_design(results)]


def against_retrained(results: Results) -> list[Claim]:
    """The claims about DeepFilterNet3 again, by the same rules, with the run's retrained model if it has one."""
    return [
        judged(results, replace(claim, first=RETRAINED, text=claim.text.replace("†", "")))
        for claim in DIFFERENCES
        if claim.first == "deepfilternet3" and results.record.retrained
    ]


def tally(found: list[Claim]) -> dict[str, int]:
    """How many claims got each verdict."""
    counts = Counter(claim.verdict for claim in found)
    return {name: counts[name] for name in VERDICTS}


def claims_table(results: Results, found: list[Claim]) -> Table:
    """The claims, the rules, and the files behind them."""
    note, rows = hard_test_note(results), []
    for c in found:
        numbers = (text.replace("-", "−") for text in (c.theirs, c.ours, c.nothing))
        rows.append(
            [c.text, c.rule, *numbers, c.verdict + " on our hard test" * bool(note and c.on_hard_test)]
        )
    files = results.mixed_provenance("the other audiograms, the hard test and the sweeps")
    caption = (
        f"The paper's claims in detail. TVF is our replica. {files}. {coverage(results)} {RULE} {note} "
        "† DeepFilterNet3 with its released weights, where the paper retrained it."
    )
    return Table(
        " ".join(caption.split()), ["Claim", "Rule", "Published", "Ours", "Doing nothing", "Verdict"], rows
    )
