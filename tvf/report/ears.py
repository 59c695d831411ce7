"""The table of the test with two ears."""

from tvf.data.scene_tests import SCENES
from tvf.report.estimates import estimate
from tvf.report.table import Table, caption, change_text, score_text
from tvf.study.results import Results

LISTENERS = {"mild": "mild", "moderate": "moderate", "moderate_severe": "mod. severe"}


def ears_table(results: Results, listeners: tuple[str, ...] = ("moderate",), ratio: str = "") -> Table | None:
    """Each system's change in better-ear HASPI, by scene. `ratio`, such as ":+0", keeps only those scenes."""
    if not results.files("ears"):
        return None
    tests = [f"ears:{scene}{ratio}" for scene in SCENES]
    rows = []
    for listener in listeners:
        metric = f"better_ear_{listener}"
        rows += [[], [f"**{LISTENERS[listener].capitalize()} loss**"]] if len(listeners) > 1 else [[]]
        for name in results.record.systems["ears"]:
            if name == "unprocessed":
                cells = [score_text(results.scores(test, name, metric).mean(), metric) for test in tests]
            else:
                cells = [
                    change_text(estimate(results, t, metric, name, "unprocessed"), metric) for t in tests
                ]
            worst_db = results.scores("ears_alone", name, "level").min()
            rows.append([results.label(name), *cells, score_text(worst_db, "level")])
    text = caption(
        results, "ears", files=len(results.files(tests[0])), ratio=ratio, alone=len(listeners) == 1
    )
    return Table(text, ["", *SCENES.values(), "Alone (dB)"], rows[1:])
