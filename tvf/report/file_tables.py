"""Our models against the small baselines on validation data, and what each strength does to a transcript."""

import numpy as np

from tvf.evaluation.scores import SMALL_BASELINES, word_column
from tvf.report.claims import against_retrained, claims
from tvf.report.estimates import estimate
from tvf.report.table import (
    CALIBRATED,
    HARD,
    Table,
    caption_for,
    cell,
    headings,
    recipe_text,
    source_text,
    system_rows,
    total_cost,
)
from tvf.study.results import PUBLISHED, Results, decimals, share
from tvf.study.settings import TONES_DB

# What the paper does not report: audible speech at low SNR, other noise, listeners, and validation. Each
# function gives `None` for a run that lacks its experiment.

INDICES = ("haspi_calibrated", "hasqi_calibrated")


def calibrated(results: Results) -> Table | None:
    """The calibrated indices on the two hardest tests.

    On the standard test a listener who can hear the speech understands nearly all of it, so calibrated HASPI
    is at its ceiling and can only fall. It has room to rise at low SNR.
    """
    tests = [test for test in HARD if results.scores(test, "unprocessed", INDICES[0]).count()]
    if not tests:
        return None
    files = share(results.record.small_subset, results.record.files)
    caption = (
        f"The hard test, with speech that the listener can hear. {CALIBRATED}, for a moderate hearing loss. "
        f"Scored on {files}."
    )
    rows = system_rows(results, [(test, index) for test in tests for index in INDICES], True)
    groups = [("", 1), *((HARD[test], 2) for test in tests)]
    return Table(caption, ["", *["HASPI", "HASQI"] * len(tests)], rows[1:], groups, wide=False)


def _everyday_files(results: Results) -> str:
    speech, noise = results.record.everyday.speech, results.record.everyday.noise
    count = len(results.files("everyday"))
    speech, noise = (source_text(name) for name in (speech, noise))
    return f"Scored on {count} mixtures of {speech} with {noise}, at signal-to-noise ratios of −5 to 15 dB"


def everyday(results: Results) -> Table | None:
    """The second test: other speakers, and noise that lies where the speech does."""
    if not results.files("everyday"):
        return None
    heads = headings(results, "everyday")
    columns = [("everyday", metric) for metric in (*heads, *INDICES)]
    columns += [("everyday_low", index) for index in INDICES]
    caption = (
        f"The everyday test. {_everyday_files(results)}; {len(results.files('everyday_low'))} of them are at 0 dB or "
        f"below. {CALIBRATED}, for a moderate hearing loss."
    )
    header = ["", *heads.values(), *["HASPI", "HASQI"] * 2]
    groups = [("", 1 + len(heads)), ("Calibrated", 2), ("Calibrated, ≤ 0 dB", 2)]
    return Table(caption, header, system_rows(results, columns, False), groups)


def fitting(results: Results) -> Table | None:
    """The calibrated indices of three listeners on the everyday test, with and without a fit.

    A fit has to beat more than the default. The best single alpha shows what the strengths by band add, and
    another listener's fit shows how much of that is personal.
    """
    if not (fits := results.record.listeners):
        return None
    baselines = [name for name in results.record.systems["everyday"] if name not in results.record.costs]
    systems = {results.label(name): dict.fromkeys(fits, name) for name in (*baselines, "plus")}
    systems["plus, best single alpha"] = {listener: f"alpha_for_{listener}" for listener in fits}
    systems["plus, own fit"] = {listener: f"fit_{listener}" for listener in fits}
    systems["plus, another's fit"] = {listener: f"fit_{fit.other}" for listener, fit in fits.items()}
    metrics = [
        (listener, f"{index}_{listener}_calibrated") for listener in fits for index in ("haspi", "hasqi")
    ]
    rows = [
        [label, *(cell(results, "everyday", names[listener], metric) for listener, metric in metrics)]
        for label, names in systems.items()
    ]
    titles = {listener: listener.replace("moderate_", "mod. ") for listener in fits}
    found = " ".join(
        f"{titles[listener].capitalize()}: alpha {fit.alpha:g}; strengths {fit.strengths[0]:.2f} in the lowest "
        f"band, {np.median(fit.strengths):.2f} at the median and {fit.strengths[-1]:.2f} "
        f"in the highest; the other's fit is that for {titles[fit.other]}."
        for listener, fit in fits.items()
    )
    caption = (
        f"Fitting plus to a listener. {_everyday_files(results)}. {CALIBRATED}. "
        f"The fits and the alphas were found on synthetic speech and noise. {found}"
    )
    return Table(
        caption,
        ["", *["HASPI", "HASQI"] * len(fits)],
        rows,
        [("", 1), *((title, 2) for title in titles.values())],
    )


def _recipe_columns(results: Results) -> dict[str, dict[str, tuple[str, str]]]:
    """The (test, metric) under each heading, in groups.

    The recipes of the paper's model are compared on validation data. Three more columns ask whether a room
    tone in the reference changes their order. Once the probes have met the standard test, its PESQ is shown
    beside them, to say whether validation foretold it.
    """
    tones = {
        "none" if db is None else f"{db:g} dB".replace("-", "−"): (test, "pesq")
        for test, db in TONES_DB.items()
        if results.files(test)
    }
    groups = {"Mixtures": {head: ("dev", metric) for metric, head in headings(results, "dev").items()}}
    if tones:
        groups["PESQ by room tone"] = tones
    if any(results.scores("standard", probe, "pesq").count() for probe in results.record.probes):
        groups["Standard test"] = {"PESQ": ("standard", "pesq")}
    return groups


def recipes(results: Results) -> Table | None:
    """Each recipe of the paper's model on validation mixtures."""
    if not results.files("dev"):
        return None
    names, groups = [*results.record.recipes, *results.record.probes], _recipe_columns(results)
    columns = [column for group in groups.values() for column in group.values()]
    rows = [
        [
            results.label(name),
            *(cell(results, test, name, m, subset=True, as_published="none") for test, m in columns),
        ]
        for name in ("unprocessed", *names)
    ] + [[]] * (len(names) > 1)
    for other in names[1:]:
        changes = ((estimate(results, test, m, names[0], other), f"+.{decimals(m)}f") for test, m in columns)
        rows.append([f"{names[0]} − {other}", *(c.text(form) if c else "–" for c, form in changes)])
    stories = results.record.training
    told = " ".join(
        f"{name}: {recipe_text(stories[name])}{', with room tone' * stories[name].recipe.room_tone}."
        for name in names
    )
    caption = (
        f"Recipes of the paper's model, scored on "
        f"{len(results.files('dev'))} "
        f"validation mixtures of {source_text(results.record.dev.speech)} at −5 to 15 dB. A room tone is the faint "
        "background of a real clean recording. For those columns we add one, of coloured noise, to the reference of as "
        "many mixtures of our held-out speakers, at 5 to 20 dB. "
    )
    if "Standard test" in groups:
        caption += (
            f"The last column, on {share(results.record.subset, results.record.files)}, played no part in "
            "any choice. "
        )
        if results.seeds > 1:
            caption += f"Its differences take {names[0]} as the mean of {results.seeds} seeds; "
            caption += "all else is the first seed. "
    header = ["", *(heading for group in groups.values() for heading in group)]
    return Table(caption + told, header, rows, [("", 1), *((title, len(g)) for title, g in groups.items())])


def _seed_means(results: Results, name: str, test: str, metric: str) -> str:
    """The first seed may have been scored under another name that its weights go by."""
    stories, files = results.record.training, results.record.small_subset
    names = [other for other, story in stories.items() if story.key == stories[name].key]
    first = max(names, key=lambda other: results.scores(test, other, metric).count())
    means = [results.scores(test, run, metric)[files].mean() for run in (first, *results.record.seeds[name])]
    return "–" if np.isnan(means).any() else ", ".join(f"{mean:.{decimals(metric)}f}" for mean in means)


def seeds(results: Results) -> Table | None:
    """Each seed of each repeated run, on the files that all of them were scored on."""
    columns = [("standard", "pesq"), ("hard_-5", "haspi"), ("hard_-5", f"{results.mos}_bak")]
    rows = [
        [name, *(_seed_means(results, name, test, metric) for test, metric in columns)]
        for name, further in results.record.seeds.items()
        if further and further[0].startswith(f"{name}_seed")
    ]
    caption = (
        f"The scores of each training seed of each repeated run, on "
        f"{share(results.record.small_subset, results.record.files)}."
    )
    header = ["", "PESQ, standard", "HASPI, −5 dB", f"{results.mos.upper()} noise, −5 dB"]
    return Table(caption, header, rows) if rows else None


def robustness(results: Results) -> Table:
    """PESQ when the input is quieter or louder than usual, or has no noise."""
    rows = [["Unprocessed", *[cell(results, "standard", "unprocessed", "pesq", True)] * 3, "–"]]
    for model in results.record.costs:
        names = (f"{model}_quiet", model, f"{model}_loud", f"{model}_clean")
        rows.append(
            [results.label(model), *(cell(results, "standard", name, "pesq", True, "none") for name in names)]
        )
    caption = caption_for(
        results, "PESQ with the input at other levels, and with clean speech as the input.", True, ""
    )
    return Table(caption, ["", "−30 dB", "As recorded", "+6 dB", "Clean input"], rows, wide=False)


# The variants of the paper's model, and the retrained DeepFilterNet3, as tables. Each function gives `None`
# for a run that lacks its experiment.


def _over_seeds(results: Results, name: str, test: str, metric: str) -> str:
    """Most variants are trained once, so the table gives the range of the main model's seeds beside them. Lying
    outside that range proves little, since a fourth seed would do so half of the time. The rule is therefore
    stricter: a variant has an effect only if the 95% interval of its difference from the main model excludes
    zero. That interval covers the seeds as well as the files.
    """
    files = results.record.small_subset if test == "standard" else results.files(test)
    means = [
        results.scores(test, run, metric)[files].mean() for run in (name, *results.record.seeds.get(name, ()))
    ]
    ends = dict.fromkeys(f"{mean:.{decimals(metric)}f}" for mean in (min(means), max(means)))
    return " to ".join(ends).replace("nan", "–")


PHRASES = {
    "cell": "{} cell",
    "width": "width {}",
    "sections": "{} sections",
    "spacing": "{} spacing",
    "frame": "frames of {}",
    "spectrum": "{} input",
}


def _in_words(change: str) -> str:
    """The label of a row: "cell gru, width 256" becomes "GRU cell, width 256"."""
    settings = (setting.partition(" ") for setting in change.split(", "))
    phrases = (PHRASES.get(field, field + " {}").format(value) for field, _, value in settings)
    text = ", ".join(phrases).strip().replace("gru", "GRU") or "the paper's model"
    return text[0].upper() + text[1:]


def variants_table(results: Results) -> Table | None:
    """Each variant of the paper's model, with its cost, its scores and the movement of its response."""
    record, main = results.record, results.record.recipes[0]
    if not record.variants:
        return None
    heads = headings(results, "dev")
    columns = [*(("standard", metric) for metric in heads), ("dev", "pesq")]
    nothing = [_over_seeds(results, "unprocessed", test, metric) for test, metric in columns]
    rows = [["Unprocessed", "", "", *nothing, "", ""]]
    for name in (main, *record.variants):
        label = _in_words("" if name == main else record.variants[name].change)
        parameters, macs = total_cost(results, "paper" if name == main else name)
        scores = [_over_seeds(results, name, test, metric) for test, metric in columns]
        moves = record.movement.get(name)
        change = estimate(results, "dev", "pesq", name, "paper") if name != main else None
        scores.append(change.text("+.2f") if change else "")
        scores.append(f"{moves.mean_db:.2f} / {moves.top_db:.1f}" if moves else "")
        rows.append([label, f"{parameters:,}", f"{macs / 1e6:.1f}", *scores])
    caption = (
        f"The paper's model with one thing changed, each trained for {record.training[main].steps:,} "
        "steps. A range covers "
        f"{results.seeds} seeds, and the other rows are single runs. Scored on {len(results.files('dev'))} validation "
        f"mixtures, and on {share(record.small_subset, record.files)} of the standard test. The change in "
        "PESQ is from the paper's model, with a 95% interval over files and seeds. Movement is how far the "
        "frequency response shifts from one frame to the next: its mean, and its 99th percentile. "
        "It was measured only to compare the cells."
    )
    header = ["", "Parameters", "M MAC/s", *heads.values(), "PESQ", "Change in PESQ", "Movement (dB)"]
    return Table(caption, header, rows, [("", 3), ("Standard test", len(heads)), ("Validation", 3)])


def retrained_table(results: Results) -> Table | None:
    """The claims about DeepFilterNet3, with its released weights and with those that the run trained."""
    if not (again := against_retrained(results)):
        return None
    before = {claim.key: claim for claim in claims(results)}
    rows = [
        [c.text, c.theirs.replace("-", "−"), before[c.key].ours, before[c.key].verdict, c.ours, c.verdict]
        for c in again
    ]
    caption = (
        f"What retraining DeepFilterNet3 on our data changes. TVF is our replica. {results.provenance(True)}."
    )
    return Table(
        caption,
        ["Claim", "Published", *["Ours", "Verdict"] * 2],
        rows,
        [("", 2), ("Released", 2), ("Retrained", 2)],
    )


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
