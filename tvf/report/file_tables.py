"""The tables that the paper does not have: other noise, listeners, recipes, seeds, variants and word errors.

Each function gives None for a run that lacks its experiment.
"""

from itertools import product

import numpy as np
import pandas as pd

from tvf.evaluation.scores import SMALL_BASELINES, number, word_column
from tvf.report.estimates import estimate
from tvf.report.table import (
    ABSENT,
    HARD,
    LAG_MARK,
    Table,
    caption,
    change_text,
    headings,
    mean_cell,
    score_text,
    system_row,
    system_rows,
    total_cost,
)
from tvf.study.results import PUBLISHED, Results
from tvf.study.settings import KEPT_SETS, TONES_DB

INDICES = ("haspi_calibrated", "hasqi_calibrated")
KEPT_HEADS = {"level": "Level (dB)", "estoi": "eSTOI", "pesq": "PESQ"}
VARIANT_PHRASES = {
    "cell": "{} cell",
    "sections": "{} sections",
    "spacing": "{} spacing",
    "frame": "frames of {}",
    "spectrum": "{} input",
}


def calibrated(results: Results) -> Table | None:
    """The calibrated indices at low SNR, where HASPI has room to rise. On the standard test it has none."""
    tests = [test for test in HARD if results.scores(test, "unprocessed", INDICES[0]).count()]
    if not tests:
        return None
    rows = system_rows(results, list(product(tests, INDICES)))
    groups = [("", 1), *((HARD[test], 2) for test in tests)]
    return Table(caption(results, "calibrated"), ["", *["HASPI", "HASQI"] * len(tests)], rows, groups)


def everyday(results: Results) -> Table | None:
    """The second test: other speakers, and noise that lies where the speech does."""
    if not results.files("everyday"):
        return None
    heads = headings(results, "everyday")
    columns = [*product(["everyday"], heads), *product(["everyday", "everyday_low"], INDICES)]
    header = ["", *heads.values(), *["HASPI", "HASQI"] * 2]
    groups = [("", 1 + len(heads)), ("Calibrated", 2), ("Calibrated, ≤ 0 dB", 2)]
    return Table(caption(results, "everyday"), header, system_rows(results, columns), groups)


def speaker_means(values: pd.Series) -> pd.Series:
    """The mean of each of Valentini's speakers, whose files have names such as `p232_001`."""
    return values.groupby(lambda name: name.partition("_")[0]).mean()


def speakers(results: Results) -> Table | None:
    """Each speaker's scores on Valentini's test. It has two, which is too few for an interval over speakers."""
    if results.record.test != "valentini-test":
        return None
    metrics = ("pesq", "si_sdr", "haspi", "hasqi", *INDICES)
    rows = []
    for name in results.record.systems["standard"]:
        rows.append([results.label(name)])
        for test, metric in [*product(["standard"], metrics), ("hard_-5", "pesq")]:
            means = speaker_means(results.scores(test, name, metric))
            text = " / ".join(score_text(mean, metric) for mean in means)
            rows[-1].append(text + LAG_MARK if results.lags(name, metric) else text)
    header = ["", "PESQ", "SI-SDR (dB)", *["HASPI", "HASQI"] * 2, "PESQ"]
    groups = [("", 3), ("Default", 2), ("Calibrated", 2), ("−5 dB", 1)]
    return Table(caption(results, "speakers", names=list(means.index)), header, rows, groups)


def fitting(results: Results) -> Table | None:
    """The calibrated indices of each listener on the everyday test, with and without a fit.

    The best single alpha shows what the strengths by band add, and another's fit how much of that is personal.
    """
    if not (fits := results.record.listeners):
        return None
    baselines = [name for name in results.record.systems["everyday"] if name not in results.record.costs]
    systems = {results.label(name): dict.fromkeys(fits, name) for name in (*baselines, "plus")}
    systems["plus, best single alpha"] = {listener: f"alpha_for_{listener}" for listener in fits}
    systems["plus, own fit"] = {listener: f"fit_{listener}" for listener in fits}
    systems["plus, another's fit"] = {listener: f"fit_{fit.other}" for listener, fit in fits.items()}
    columns = [(who, f"{index}_{who}_calibrated") for who, index in product(fits, ("haspi", "hasqi"))]
    rows = [
        [label, *(mean_cell(results, "everyday", names[listener], metric) for listener, metric in columns)]
        for label, names in systems.items()
    ]
    titles = {listener: listener.replace("moderate_", "mod. ") for listener in fits}
    medians = {listener: np.median(fit.strengths) for listener, fit in fits.items()}
    text = caption(results, "fitting", titles=titles, medians=medians)
    groups = [("", 1), *((title, 2) for title in titles.values())]
    return Table(text, ["", *["HASPI", "HASQI"] * len(fits)], rows, groups)


def recipes(results: Results) -> Table | None:
    """Each recipe of the paper's model on validation mixtures, with and without a room tone in the reference.

    Once the probes have met the standard test, its PESQ is shown too, to say whether validation foretold it.
    """
    if not results.files("dev"):
        return None
    heads = headings(results, "dev")
    columns = [("dev", metric) for metric in heads]
    header = ["", *heads.values()]
    groups = [("", 1), ("Mixtures", len(heads))]
    if tones := {test: db for test, db in TONES_DB.items() if results.files(test)}:
        columns += [(test, "pesq") for test in tones]
        header += ["none" if db is None else f"{number(db, 'g')} dB" for db in tones.values()]
        groups.append(("PESQ by room tone", len(tones)))
    if tested := any(results.scores("standard", probe, "pesq").count() for probe in results.record.probes):
        columns.append(("standard", "pesq"))
        header.append("PESQ")
        groups.append(("Standard test", 1))
    main, *others = names = [*results.record.recipes, *results.record.probes]
    rows = [
        [results.label(name), *(mean_cell(results, test, name, m, subset=True) for test, m in columns)]
        for name in ("unprocessed", *names)
    ]
    if others:
        rows.append([])
    for other in others:
        changes = [change_text(estimate(results, test, m, main, other), m) for test, m in columns]
        rows.append([f"{main} − {other}", *changes])
    return Table(caption(results, "recipes", names=names, tested=tested), header, rows, groups)


def _seed_means(results: Results, name: str, test: str, metric: str) -> list[float]:
    """Each seed's mean on the files that all have. The first may be scored under another name of its weights."""
    runs = results.record.training
    aliases = [other for other in runs if name in runs and runs[other].key == runs[name].key]
    first = max([name, *aliases], key=lambda other: results.scores(test, other, metric).count())
    files = results.files(test) if test == "dev" else results.record.small_subset
    seeds = (first, *results.record.seeds.get(name, ()))
    return [results.scores(test, seed, metric)[files].mean() for seed in seeds]


def seeds(results: Results) -> Table | None:
    """Each seed of each repeated run, on the files that all of them were scored on."""
    rows = []
    for name, further in results.record.seeds.items():
        if further and further[0].startswith(f"{name}_seed"):
            row = [name]
            for test, metric in (("standard", "pesq"), ("hard_-5", "haspi"), ("hard_-5", "mos_bak")):
                means = [score_text(mean, metric) for mean in _seed_means(results, name, test, metric)]
                row.append(ABSENT if ABSENT in means else ", ".join(means))
            rows.append(row)
    header = ["", "PESQ, standard", "HASPI, −5 dB", f"{results.mos.upper()} noise, −5 dB"]
    return Table(caption(results, "seeds"), header, rows) if rows else None


def robustness(results: Results) -> Table:
    """PESQ when the input is quieter or louder than usual, or has no noise."""
    rows = [
        ["Unprocessed", *[mean_cell(results, "standard", "unprocessed", "pesq", subset=True)] * 3, ABSENT]
    ]
    for model in results.record.costs:
        names = (f"{model}_quiet", model, f"{model}_loud", f"{model}_clean")
        scores = [mean_cell(results, "standard", name, "pesq", subset=True) for name in names]
        rows.append([results.label(model), *scores])
    return Table(caption(results, "robustness"), ["", "−30 dB", "As recorded", "+6 dB", "Clean input"], rows)


def _kept_cell(results: Results, test: str, system: str, metric: str) -> str:
    scores = results.scores(test, system, metric)
    usual = score_text(scores.median() if metric == "level" else scores.mean(), metric)
    return usual if metric == "estoi" else f"{usual} / {score_text(scores.min(), metric)}"


def kept(results: Results, side: str = "kept") -> Table | None:
    """What each system does to sound with nothing to remove. `side` is "kept" for the tests, or "dev"."""
    if not (tests := [test for test in KEPT_SETS if test.startswith(side) and results.files(test)]):
        return None
    columns = [(test, metric) for test in tests for metric in KEPT_SETS[test]]
    rows = [
        [results.label(name), *(_kept_cell(results, test, name, metric) for test, metric in columns)]
        for name in results.record.systems["standard"]
        if results.scores(tests[0], name, "level").count()
    ]
    groups = [("", 1), *((test.partition("_")[2].capitalize(), len(KEPT_SETS[test])) for test in tests)]
    header = ["", *(KEPT_HEADS[metric] for _, metric in columns)]
    return Table(caption(results, "kept", side=side), header, rows, groups)


def _seed_range(results: Results, name: str, test: str, metric: str) -> str:
    means = _seed_means(results, name, test, metric)
    return " to ".join(dict.fromkeys(score_text(end, metric) for end in (min(means), max(means))))


def _variant_label(change: str) -> str:
    """A record stores a variant's settings as "cell gru, width 256", which becomes "GRU cell, width 256"."""
    settings = (setting.partition(" ") for setting in change.split(", "))
    phrases = (VARIANT_PHRASES.get(name, name + " {}").format(value) for name, _, value in settings)
    text = ", ".join(phrases).strip().replace("gru", "GRU") or "the paper's model"
    return text[0].upper() + text[1:]


def variants_table(results: Results) -> Table | None:
    """Each variant of the paper's model, with its cost, its scores and the movement of its response.

    Lying outside the range of three seeds proves little, since a fourth would do so half of the time. A
    variant has an effect only if the interval of its change, which covers the seeds, excludes zero.
    """
    record = results.record
    if not record.variants:
        return None
    heads = headings(results, "dev")
    columns = [*product(["standard"], heads), ("dev", "pesq")]
    rows = [["Unprocessed", "", "", *(_seed_range(results, "unprocessed", *c) for c in columns), "", ""]]
    for name in (record.recipes[0], *record.variants):
        variant = record.variants.get(name)
        parameters, macs = total_cost(results, name if variant else "paper")
        row = [_variant_label(variant.change if variant else ""), f"{parameters:,}", f"{macs / 1e6:.1f}"]
        row += [_seed_range(results, name, test, metric) for test, metric in columns]
        row.append(change_text(estimate(results, "dev", "pesq", name, "paper"), "pesq") if variant else "")
        moves = record.movement.get(name)
        rows.append([*row, f"{moves.mean_db:.2f} / {moves.top_db:.1f}" if moves else ""])
    header = ["", "Parameters", "M MAC/s", *heads.values(), "PESQ", "Change in PESQ", "Movement (dB)"]
    groups = [("", 3), ("Standard test", len(heads)), ("Validation", 3)]
    return Table(caption(results, "variants"), header, rows, groups)


def _cost_cells(results: Results, system: str) -> list[str]:
    if system == "unprocessed":
        return ["0", ABSENT]
    if system not in results.record.costs:
        return [f"{PUBLISHED['cost'][system]['macs'] / 1e6:.0f}†", "yes"]
    return [f"{total_cost(results, system)[1] / 1e6:.0f}", "yes" if results.causal(system) else "no"]


def validation(results: Results) -> Table | None:
    """Each of our models and the small baselines, on the validation mixtures and the typing test."""
    if not results.files("typing"):
        return None
    heads = headings(results, "dev")
    small = [name for name in SMALL_BASELINES if name in results.record.systems["standard"]]
    columns = [*product(["dev"], [*heads, *INDICES]), *product(["typing"], heads)]
    rows = []
    for name in ("unprocessed", *small, *results.record.costs):
        label, *scores = system_row(results, name, columns)
        rows.append([label, *_cost_cells(results, name), *scores])
    header = ["", "M MAC/s", "Causal", *heads.values(), "HASPI", "HASQI", *heads.values()]
    groups = [("", 3), ("Mixtures", len(heads) + 2), ("Typing", len(heads))]
    return Table(caption(results, "validation"), header, rows, groups)


def transcribed(results: Results) -> int:
    """How many mixtures of the everyday test have their word errors counted."""
    columns = map(word_column, results.record.recognisers)
    return max((int(results.scores("everyday", "unprocessed", c).count()) for c in columns), default=0)


def _word_errors(results: Results, system: str, column: str) -> str:
    mean = score_text(results.scores("everyday", system, column).mean(), column)
    change = estimate(results, "everyday", column, system, "unprocessed")
    return f"{mean}, {change_text(change, column)}" if change and system != "unprocessed" else mean


def strengths(results: Results) -> Table | None:
    """Quality, intelligibility and word errors on the everyday test, at full and at half strength."""
    record = results.record
    if not (record.recognisers or record.half_strength):
        return None
    names = [name for name in record.systems["everyday"] if name in ("unprocessed", "gtcrn")]
    for model in record.costs:
        names += [model, f"{model}_half"] if model in record.half_strength else [model]
    heads = headings(results, "dev") | {INDICES[0]: "HASPI"}
    rows = [
        system_row(results, name, list(product(["everyday"], heads)))
        + [_word_errors(results, name, word_column(recogniser)) for recogniser in record.recognisers]
        for name in names
    ]
    recognisers = [recogniser.rpartition("/")[2] for recogniser in record.recognisers]
    groups = [("", 1 + len(heads)), ("Word errors,", len(recognisers))] if recognisers else []
    text = caption(results, "strengths", transcribed=transcribed(results))
    return Table(text, ["", *heads.values(), *recognisers], rows, groups)
