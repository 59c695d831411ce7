"""The committed results: that they follow from the scores, and that the prose about them is true."""

import re

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from support import ROOT

from tvf import denoise, load_model
from tvf.data.sample import sample_pair
from tvf.evaluation import metrics
from tvf.evaluation.cost import costs
from tvf.evaluation.scores import read_scores
from tvf.media.reading import read_mono
from tvf.models.weights import SHIPPED, read_weights, tensor_digest
from tvf.report import paper_tables
from tvf.report.claims import claims
from tvf.report.contents import Prose, conditions_in, lapsed, numbers
from tvf.study.results import Results
from tvf.study.settings import load_profile
from tvf.training.keys import stored_recipe

README = (ROOT / "README.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def results():
    return Results(ROOT / "data")


def test_the_committed_tables_follow_from_the_committed_scores(tvf_command, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    code, said, _ = tvf_command("reproduce", "--from-scores", "--out", tmp_path)
    assert code == 0 and "Skipped the PDF" in said and "open profile" in said
    for path in [*(ROOT / "paper/tables").iterdir(), ROOT / "paper/numbers.tex"]:
        assert (tmp_path / path.relative_to(ROOT)).read_text(encoding="utf-8") == path.read_text(
            encoding="utf-8"
        ), path.name
    drawn, committed = ({path.name for path in (root / "figures").iterdir()} for root in (tmp_path, ROOT))
    assert drawn == committed - {"README.md"}  # the captions are written by hand


def test_the_readme_quotes_the_results(results):
    assert paper_tables.headline(results).to_markdown() in README
    assert not re.search(
        "Profile open|speech: open|readings|room tone|short recipe", re.sub("<!--.*?-->", "", README)
    )


def test_every_remark_still_holds_and_every_number_exists(results):
    found, report = claims(results), (ROOT / "paper/report.tex").read_text(encoding="utf-8")
    assert len(conditions_in(report)) > 20 and conditions_in(README)
    docs = [path.read_text(encoding="utf-8") for path in (ROOT / "docs").glob("*.md")]
    assert not lapsed(results, found, "\n".join([report, README, *docs]))
    assert not [key for key, value in numbers(results, found).items() if value == "–"]


def test_the_prose_counts_the_sections_of_each_family(results):
    prose = Prose(results, [])
    assert [prose.text(f"sections/{model}") for model in ("paper", "sections_9", "plus")] == ["35", "9", "16"]


def test_the_stages_are_stored_with_todays_results():
    def texts(cells):
        outputs = (output for cell in cells for output in cell.get("outputs", []))
        return [output.get("text") or output.data.get("text/markdown", "a picture") for output in outputs]

    cells = [
        cell
        for path in sorted((ROOT / "nbs/reproduce").glob("*.ipynb"))
        for cell in nbformat.read(path, 4).cells
    ]
    stored = texts(cells)
    for cell in cells:
        if "parameters" in cell.metadata.get("tags", ()):
            cell.source = f'%reset -f\n{cell.source}\nprofile, from_scores = "open", True'
    notebook = nbformat.v4.new_notebook(
        cells=[
            nbformat.v4.new_code_cell(c.source)
            for c in cells
            if c.cell_type == "code" and "writes" not in c.metadata.get("tags", ())
        ]
    )
    assert texts(NotebookClient(notebook).execute().cells) == stored, "run: make notebooks"
    assert stored.count("a picture") >= 8


def test_a_lagging_gains_haspi_is_marked_wherever_it_is_printed(results):
    value = f"{results.scores('standard', 'live', 'haspi').mean():.3f}"
    rows = re.findall(
        r"\| TVF \(live\) \| ([^|]+) \|",
        README + (ROOT / "paper/tables/README.md").read_text(encoding="utf-8"),
    )
    assert value not in rows and rows.count(f"{value}‡") == 1


def test_the_shipped_weights_are_those_of_the_settings_and_the_record(results):
    profile = load_profile("open")
    for model in SHIPPED:
        story = read_weights(model).training
        assert story["finished"]
        assert stored_recipe(story["recipe"]) in [profile.recipes[name] for name in (model, *profile.rivals)]
        assert read_weights(model).training["key"] == results.run["training"][model]["key"]
        assert {stage: list(cost) for stage, cost in costs(load_model(model)).items()} == results.run[
            "costs"
        ][model]


def test_paper_is_the_recipe_that_validation_prefers(results):
    best = max(results.run["recipes"], key=lambda name: results.scores("dev", name, "pesq").mean())
    chosen, shipped = (
        read_weights(model).tensors for model in (ROOT / f"data/models/{best}.safetensors", "paper")
    )
    assert len(results.run["recipes"]) == 2 and tensor_digest(chosen) == tensor_digest(shipped)


def test_every_result_names_the_commit_that_made_it(results):
    record = results.run["provenance"]
    assert all(re.fullmatch(r"[0-9a-f]{10}", origin["commit"]) for origin in record["origins"])
    assert all(entry["origins"] and entry["cpu_seconds"] for entry in record["models"].values())
    assert set(record["scores"]) == {
        f"{path.parent.name}/{path.stem}" for path in ROOT.glob("data/scores/*/*.csv")
    }


def test_the_cost_of_plus_by_hand():
    """Each weight of a matrix is used once in each run of its layer, 93.75 frames a second."""
    weights = read_weights("plus")
    shape, stages = (
        weights.architecture,
        {stage: macs / 93.75 for stage, (_, macs) in costs(load_model("plus")).items()},
    )
    sizes = {name: tensor.size for name, tensor in weights.tensors.items() if tensor.ndim == 2}
    shared = sum(
        size for name, size in sizes.items() if name.startswith(("head.hidden", "head.memory", "head.out"))
    )
    network = sum(sizes.values()) - shared + shape.runs * shared
    assert stages["controller"] + stages["head"] == pytest.approx(network, rel=0.02)
    assert stages["cascade"] == pytest.approx(6 * shape.sections * 512, rel=0.05)
    assert stages["analysis"] == pytest.approx(14 * shape.window, rel=0.15)
    assert (
        sum(stages.values()) * 93.75 <= 11.3e6
        and sum(tensor.size for tensor in weights.tensors.values()) <= 24_000
    )


@pytest.mark.parametrize(
    ("model", "metric", "least"),
    [
        ("paper", "pesq", 0.085),
        ("paper", "si_sdr", 2.0),
        ("plus", "pesq", 0.35),
        ("plus", "si_sdr", 2.0),
        ("live", "pesq", 0.27),
        ("live", "si_sdr", 1.5),
        ("studio", "pesq", 0.8),
        ("studio", "si_sdr", 7.8),
    ],
)
def test_a_shipped_model_improves_the_sample_when_scored_afresh(model, metric, least):
    score = getattr(metrics, metric)
    gains = [
        score(clean, denoise(noisy, 48_000, model=model)) - score(clean, noisy)
        for noisy, clean in map(sample_pair, range(6))
    ]
    assert np.mean(gains) > least


@pytest.mark.parametrize("model", SHIPPED)
def test_the_committed_scores_are_those_of_the_shipped_weights(real_pairs, model):
    rows = read_scores(ROOT / f"data/scores/standard/{model}.csv")
    assert len(rows) == 824 and not any(row.problems for row in rows.values())
    for noisy, clean in real_pairs[::17]:
        output = denoise(read_mono(noisy), 48_000, model=model)
        for name, tolerance in (("pesq", 0.02), ("estoi", 0.002), ("si_sdr", 0.01)):
            afresh = getattr(metrics, name)(read_mono(clean), output)
            assert afresh == pytest.approx(rows[noisy.stem].values[name], abs=tolerance)


@pytest.mark.parametrize(
    ("model", "metric", "least"),
    [
        ("paper", "pesq", 2.005),
        ("paper", "estoi", 0.78),
        ("paper", "si_sdr", 12.1),
        ("plus", "pesq", 2.335),
        ("plus", "estoi", 0.80),
        ("plus", "si_sdr", 8.4),
        ("studio", "pesq", 2.57),
        ("studio", "estoi", 0.82),
        ("studio", "si_sdr", 16.7),
    ],
)
def test_the_shipped_weights_keep_the_scores_that_they_reached(results, model, metric, least):
    assert results.scores("standard", model, metric).mean(skipna=False) >= least


@pytest.mark.parametrize(
    ("rival", "metric", "lead"),
    [
        ("gtcrn", "pesq", 0.06),
        ("ulunas", "pesq", 0),
        ("gtcrn", "haspi_calibrated", 0),
        ("gtcrn", "hasqi_calibrated", 0),
    ],
)
def test_studio_keeps_its_lead_on_the_validation_mixtures(results, rival, metric, lead):
    ours, theirs = (results.scores("dev", name, metric).mean(skipna=False) for name in ("studio", rival))
    assert ours - theirs >= lead


def test_studio_gets_most_of_gtcrns_gain_on_typing(results):
    before, ours, theirs = (
        results.scores("typing", name, "pesq").mean(skipna=False)
        for name in ("unprocessed", "studio", "gtcrn")
    )
    assert ours - before >= 0.7 * (theirs - before) > 0.5


def test_plus_beats_paper_and_ignores_the_level(results):
    def mean(system, metric, subset=True):
        return results.scores("standard", system, metric, subset).mean(skipna=False)

    assert mean("plus", "hasqi_calibrated") > mean("paper", "hasqi_calibrated")
    assert mean("plus", "mos", subset=False) > mean("paper", "mos", subset=False)
    assert np.ptp([mean(name, "pesq") for name in ("plus_quiet", "plus", "plus_loud")]) <= 0.08


def test_plus_passes_clean_speech(results):
    assert results.scores("standard", "plus_clean", "pesq", subset=True).mean() >= 4
