"""What the paper does not report: audible speech at low SNR, other noise, listeners, and validation.

Each function gives `None` for a run that lacks its experiment.
"""

import numpy as np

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
)
from tvf.study.datasets import TONES_DB
from tvf.study.results import Results, decimals, share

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
