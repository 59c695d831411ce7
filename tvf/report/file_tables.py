"""Our models against the small baselines on validation data, and what each strength does to a transcript."""

from tvf.evaluation.baseline_list import SMALL_BASELINES
from tvf.evaluation.metric_list import word_column
from tvf.report.added_tables import INDICES
from tvf.report.estimates import estimate
from tvf.report.table import CALIBRATED, Table, cell, headings, source_text, total_cost
from tvf.study.results import PUBLISHED, Results


def _cost_cells(results: Results, system: str) -> list[str]:
    """A design is chosen on validation data, so these scores are the ones that our own models were tuned
    towards. The caption says so.
    """
    if system == "unprocessed":
        return ["0", "–"]
    ours = system in results.record.costs
    macs = total_cost(results, system)[1] if ours else PUBLISHED["cost"][system]["macs"]
    return [f"{macs / 1e6:.0f}{'†' * (not ours)}", "yes" if results.causal(system) else "no"]


def validation(results: Results) -> Table | None:
    """Each of our models and the small baselines, on the validation mixtures and the typing test."""
    if not results.files("typing"):
        return None
    heads, small = (
        headings(results, "dev"),
        [s for s in SMALL_BASELINES if s in results.record.systems["standard"]],
    )
    columns = [*(("dev", metric) for metric in (*heads, *INDICES)), *(("typing", metric) for metric in heads)]
    rows = [
        [
            results.label(name),
            *_cost_cells(results, name),
            *(cell(results, test, name, m) for test, m in columns),
        ]
        for name in ("unprocessed", *small, *results.record.costs)
    ]
    caption = (
        f"Our models and the small baselines on validation data: {len(results.files('dev'))} mixtures of "
        f"{source_text(results.record.dev.speech)} with noise at −5 to 15 dB, and {len(results.files('typing'))} "
        "with typing at 5 and 15 dB. These scores flatter our models, which were designed on them and trained on "
        f"other recordings from some of the same collections. {CALIBRATED}, for a moderate hearing loss. † Published."
    )
    header = ["", "M MAC/s", "Causal", *heads.values(), "HASPI", "HASQI", *heads.values()]
    return Table(caption, header, rows, [("", 3), ("Mixtures", len(heads) + 2), ("Typing", len(heads))])


def transcribed(results: Results) -> int:
    """How many mixtures of the everyday test have their word errors counted.

    Word errors vary widely from file to file, so each rate is shown with the interval of its change from the
    unprocessed input.
    """
    columns = map(word_column, results.record.recognisers)
    return max((results.scores("everyday", "unprocessed", column).count() for column in columns), default=0)


def _word_errors(results: Results, system: str, recogniser: str) -> str:
    column = word_column(recogniser)
    change = estimate(results, "everyday", column, system, "unprocessed")
    mean = f"{results.scores('everyday', system, column).mean():.1f}"
    return "–" if not change else mean if system == "unprocessed" else f"{mean}, {change.text('+.1f')}"


def strengths(results: Results) -> Table | None:
    """Quality, intelligibility and word errors on the everyday test, at full and at half strength."""
    record = results.record
    if not (record.recognisers or record.half_strength):
        return None
    names = ["unprocessed", *["gtcrn"] * ("gtcrn" in record.systems["everyday"])]
    for model in record.costs:
        names += [model, *[f"{model}_half"] * (model in record.half_strength)]
    heads = headings(results, "dev") | {INDICES[0]: "HASPI"}
    rows = [
        [results.label(name), *(cell(results, "everyday", name, metric) for metric in heads)]
        + [_word_errors(results, name, recogniser) for recogniser in record.recognisers]
        for name in names
    ]
    caption = (
        f"Each model and strength on the {len(results.files('everyday'))} mixtures of the everyday test. "
    )
    caption += f"{CALIBRATED}, for a moderate hearing loss."
    if record.recognisers:
        count = transcribed(results)
        caption += (
            " Word errors are the percentage of words that a recogniser hears differently than in the clean speech, "
            f"so lower is better. Each is the mean over the first {count} mixtures, followed by its change from the "
            "unprocessed input with a paired 95% interval."
        )
    short_names = [recogniser.rsplit("/", 1)[-1] for recogniser in record.recognisers]
    groups = [("", 1 + len(heads)), ("Word errors,", len(short_names))] * bool(short_names)
    return Table(caption, ["", *heads.values(), *short_names], rows, groups)
