"""The paper's eight main claims, each with two answers: do its numbers replicate, and do they show a benefit?

The 33 detailed claims each get one verdict, which folds two questions into one. A published gap can replicate
exactly and still be *uninformative*, because the unprocessed input would show the same gap. Here we ask the
two questions apart, for the claims that the paper's abstract and conclusion make.

We made this grouping after the scores were known. It adds no new tolerance: it uses the detailed claims'
bands, and the tolerances that the baselines are checked with.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace

from tvf.evaluation.intervals import Estimate
from tvf.report.baseline_agreement import TOLERANCE, hard_test_note
from tvf.report.claims import DIFFERENCES, Claim, against_retrained, claims, claims_table
from tvf.report.counts import COUNT_TOLERANCE, counts
from tvf.report.decision_rules import Band
from tvf.report.estimates import estimate
from tvf.report.table import Table
from tvf.study.results import Results, decimals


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
