"""Each quantitative claim of the paper, with a verdict by rule.

This notebook lists the claims and measures them. The rules and the intervals have notebooks of their own, and
so do the counts and the baselines, which are outside the tally.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from tvf.errors import TvfError
from tvf.evaluation.scores import BASELINES, RETRAINED, Estimate
from tvf.report.estimates import coverage, estimate
from tvf.report.paper_tables import COUNT_TOLERANCE, TOLERANCE, counts, hard_test_note
from tvf.report.table import HARD, HEADS, Table, total_cost
from tvf.study.results import PUBLISHED, Results, decimals, published

# The rules by which a claim is reproduced, or is not. A verdict is worth something only if it could have been
# another. So every claim becomes a *band* in which our measurement has to lie, and is put to a control: the
# same measurement, with the unprocessed input standing in for TVF.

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


# The paper's eight main claims, each with two answers: do its numbers replicate, and do they show a benefit?
# The 33 detailed claims each get one verdict, which folds two questions into one. A published gap can
# replicate exactly and still be *uninformative*, because the unprocessed input would show the same gap. Here
# we ask the two questions apart, for the claims that the paper's abstract and conclusion make. We made this
# grouping after the scores were known. It adds no new tolerance: it uses the detailed claims' bands, and the
# tolerances that the baselines are checked with.


@dataclass(frozen=True)
class Gain:
    """A score in which one of our models should beat the unprocessed input."""

    label: str
    test: str
    metric: str
    system: str = "paper"


@dataclass(frozen=True)
class MainClaim:
    """One claim in plain words, and the detailed claims that bear on it."""

    key: str
    sentence: str
    rows: tuple[str, ...] = ()  # the first is the one whose figures are shown
    figure: str = ""  # what that first row measures
    gains: tuple[Gain, ...] = ()  # none for a claim that is not about a benefit


_GAPS = [
    f"gap_{name}{loss}" for loss in ("", "_mild", "_moderate_severe") for name in ("hasqi", "haspi", "gtcrn")
]
MAIN_CLAIMS: tuple[MainClaim, ...] = (
    MainClaim("size", "The model is tiny and cheap, and has 10.7 ms of latency."),
    MainClaim(
        "quality",
        "It denoises speech, with the published scores.",
        ("pesq", "estoi", "si_sdr", "haspi", "hasqi", "sigmos_ovrl", "data_pesq"),
        "PESQ",
        (
            Gain("SI-SDR in dB", "standard", "si_sdr"),
            Gain("PESQ", "standard", "pesq"),
            Gain("eSTOI", "standard", "estoi"),
        ),
    ),
    MainClaim(
        "hearing",
        "On the hearing-aid indices it stays within about 0.02 of far larger models.",
        (*_GAPS, "hard_gtcrn", "hard_deepfilternet3", "data_haspi", "data_hasqi"),
        "DeepFilterNet3's lead in HASQI",
        (
            Gain("HASPI", "standard", "haspi"),
            Gain("HASQI", "standard", "hasqi"),
            Gain("calibrated HASPI", "standard", "haspi_calibrated"),
            Gain("calibrated HASQI", "standard", "hasqi_calibrated"),
        ),
    ),
    MainClaim(
        "lead",
        "The other neural denoisers stay ahead in PESQ.",
        ("lead_gtcrn", "lead_hard_-5", "lead_hard_0", "lead_hard_5"),
        "GTCRN's lead in PESQ",
    ),
)

MAIN_CLAIMS += (
    MainClaim(
        "alpha",
        "Blending the output with the input trades speech for quiet, with no retraining.",
        ("alpha_haspi", "alpha_sigmos_bak", "alpha_sigmos_sig"),
        "The change in HASPI at −5 dB",
        (Gain("quieter background (opinion score)", "hard_-5", "mos_bak"), Gain("HASPI", "hard_-5", "haspi")),
    ),
    MainClaim(
        "weight",
        "A heavier waveform loss trains a model that is more intelligible.",
        ("weight_haspi", "weight_sigmos_bak", "weight_sigmos_sig"),
        "The change in HASPI at −5 dB",
        (Gain("HASPI at the heaviest weight", "hard_-5", "haspi", "weight_200000"),),
    ),
    MainClaim(
        "fwp",
        "The FWP cell shrinks the model tenfold, at little cost in quality.",
        ("fwp",),
        "The lead in PESQ of a GRU with over ten times the parameters",
    ),
    MainClaim(
        "stable",
        "The filters cannot become unstable.",
        ("stable", "radius"),
        "Under a sequence of settings that we constructed, the growth of a filter's state in two frames",
    ),
)


@dataclass(frozen=True)
class Agreement:
    """How one published value compares with ours.

    A published value *agrees* if our whole 95% interval lies within its tolerance, and *disagrees* if the
    whole interval lies outside. Otherwise it is too close to call. The unprocessed input plays no part in
    this question.

    A published score is compared with ours directly. Both come from the same files, so the interval is that
    of our paired gain, moved up by the score of the unprocessed input.
    """

    answer: str  # "agree", "disagree", "unclear" or "untested"
    figures: str


def _answer(band: Band, ours: Estimate) -> str:
    if ours.high < band.low or ours.low > band.high:
        return "disagree"
    return "agree" if ours.low in band and ours.high in band else "unclear"


def agreement(results: Results, claim: Claim) -> Agreement:
    """Whether the value behind one detailed claim replicates."""
    if not (measured := claim.measured):
        answer = {"not testable": "untested", "not reproduced": "disagree", "inconclusive": "unclear"}
        return Agreement(answer.get(claim.verdict, "agree"), f"{claim.ours} (published: {claim.theirs})")
    band, ours, theirs = measured.band, measured.ours, measured.published
    if math.isnan(theirs):
        figures = f"{claim.ours} (the paper gives no figure; tolerance: up to {band.high:+.2f})"
        return Agreement(_answer(band, ours), figures.replace("-", "−"))
    metric = next(each.metric for each in DIFFERENCES if each.key == claim.key)
    form = f"+.{decimals(metric)}f"
    if claim.key in TOLERANCE:  # a score, and not a difference between systems
        floor, form = results.scores("standard", "unprocessed", metric).mean(), form[1:]
        ours, theirs = Estimate(*(floor + value for value in ours)), floor + theirs
        band = Band(theirs - TOLERANCE[metric], theirs + TOLERANCE[metric])
    figures = (
        f"{ours.text(form)} (published: {theirs:{form}}; tolerance: {band.low:{form}} to {band.high:{form}})"
    )
    return Agreement(_answer(band, ours), figures.replace("-", "−"))


@dataclass(frozen=True)
class Answer:
    """A word, and the figures that decide it.

    A main claim rests on several values. It replicates if all that could be tested agree, and it does not if
    some disagree and none agrees.
    """

    word: str
    reason: str = ""
    disagreements: int = 0


def _summed_up(answers: list[str]) -> Answer:
    count = Counter(answers)
    if count["untested"] == len(answers):
        return Answer("Not tested")
    if count["agree"]:
        word = "Partly" if count["disagree"] or count["unclear"] else "Yes"
    else:
        word = "No" if count["disagree"] else "Unclear"
    names = {
        "agree": "within tolerance",
        "disagree": "outside it",
        "unclear": "too close to call",
        "untested": "not testable",
    }
    names["disagree"] = "outside it" if count["agree"] else "outside tolerance"
    told = ", ".join(f"{count[answer]} {name}" for answer, name in names.items() if count[answer])
    return Answer(word, f"Of {len(answers)} values: {told}." if len(answers) > 1 else "", count["disagree"])


def replication(results: Results, main: MainClaim, rows: dict[str, Claim]) -> Answer:
    """The answer to the first question."""
    if not main.rows:
        found = counts(results)
        close = [abs(count.ours / count.theirs - 1) <= COUNT_TOLERANCE for count in found.values()]
        shown = "; ".join(
            f"{c.text} {c.ours:.1f} (published: {c.theirs:.1f})"
            for c in (found["parameters"], found["macs"], found["latency"])
        )
        word = _summed_up(["agree" if each else "disagree" for each in close]).word
        return Answer(word, f"{shown}. The tolerance is {COUNT_TOLERANCE:.0%}.")
    agreements = [agreement(results, rows[key]) for key in main.rows]
    summary = _summed_up([each.answer for each in agreements])
    shown = "" if agreements[0].answer == "untested" else f"{main.figure} is {agreements[0].figures}. "
    return replace(summary, reason=(shown + summary.reason).strip())


def benefit(results: Results, main: MainClaim) -> Answer:
    """The answer to the second question.

    The paper never scores the unprocessed input. We subtract its score from our model's, file by file. A gain
    counts only if its whole interval is above zero, so a model that does nothing is never credited with one.
    """
    if not main.gains:
        return Answer("Does not apply")
    found = {
        gain: change
        for gain in main.gains
        if (change := estimate(results, gain.test, gain.metric, gain.system, "unprocessed"))
    }
    if not found:
        return Answer("Not tested")
    better = [change.low > 0 for change in found.values()]
    told = "; ".join(
        f"{gain.label} {change.text(f'+.{decimals(gain.metric)}f')}" for gain, change in found.items()
    )
    return Answer("Yes" if all(better) else "Mixed" if any(better) else "No", f"{told[0].upper()}{told[1:]}.")


@dataclass(frozen=True)
class Finding:
    """A main claim with both answers.

    The paper retrained DeepFilterNet3. Where a run has done that too, its retrained model decides the claims
    about it.
    """

    claim: MainClaim
    replicates: Answer
    helps: Answer


def findings(results: Results) -> list[Finding]:
    """Every main claim, answered."""
    rows = {claim.key: claim for claim in (*claims(results), *against_retrained(results))}
    return [Finding(main, replication(results, main, rows), benefit(results, main)) for main in MAIN_CLAIMS]


def findings_table(results: Results) -> Table:
    """The main claims, with both answers and the figures that decide them."""
    rows: list[list[str]] = []
    for number, found in enumerate(findings(results), 1):
        answers = [
            f"**{answer.word}.** {answer.reason}".strip() for answer in (found.replicates, found.helps)
        ]
        rows += [[]] * bool(rows) + [[f"{number}. {found.claim.sentence}", *answers]]
    weights = (
        "our retrained model"
        if results.record.retrained
        else "the released weights, where the paper retrained it"
    )
    seeds = (
        f", and are means over {results.seeds} training seeds (the further ones on "
        f"{len(results.record.small_subset)} files)"
    ) * (results.seeds > 1)
    caption = (
        f"The paper's main claims. Our values have 95% intervals in square brackets{seeds}. The last column is our "
        "model's score minus that of the unprocessed input, so a positive value is a benefit. "
        f"{results.provenance(False)}. "
        f"DeepFilterNet3 is {weights}. {hard_test_note(results)}"
    )
    columns = "".join(
        rf">{{\raggedright\arraybackslash}}p{{{share}\linewidth}}" for share in (0.22, 0.37, 0.33)
    )
    header = ["The paper's claim", "Do its numbers replicate?", "Is there a benefit over doing nothing?"]
    return Table(caption.strip(), header, rows, align=columns)


def grouped_claims_table(results: Results) -> Table:
    """The detailed claims, in the order of the main claims and under their numbers.

    So that a reader can trace each count in that table, the detailed claims are printed under the same
    numbers.
    """
    numbers = {key: number for number, main in enumerate(MAIN_CLAIMS, 1) for key in main.rows}
    found = sorted(claims(results), key=lambda claim: numbers[claim.key])
    return claims_table(results, [replace(c, text=f"{numbers[c.key]}. {c.text}") for c in found])
