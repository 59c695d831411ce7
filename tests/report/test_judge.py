"""The judge of the claims, tried on scores whose verdicts are known."""

import copy
import shutil

import numpy as np
import pandas as pd
import pytest
from support import ROOT

from tvf.evaluation.scores import Row, read_scores, write_scores
from tvf.report import paper_tables as baseline_agreement
from tvf.report.claims import DIFFERENCES, claims, findings
from tvf.report.contents import SOURCE, all_tables, lapsed
from tvf.report.estimates import estimate
from tvf.study.results import Results, column_of, published

OURS = ("paper", "wide", "narrow", "weight_1000", "weight_200000")
COMMITTED = Results(ROOT / "data")


def made_up(folder, **facts):
    return Results(folder, COMMITTED.run | {"seeds": {}, "variants": {}, "retrained": None} | facts)


def test_doing_nothing_reproduces_no_claim_about_quality(tmp_path):
    for test in ("standard", "hard_-5", "hard_0", "hard_5"):
        folder = shutil.copytree(ROOT / "data/scores" / test, tmp_path / "scores" / test)
        for name in OURS:
            shutil.copy(folder / "unprocessed.csv", folder / f"{name}.csv")
    found = claims(results := made_up(tmp_path))
    assert {claim.verdict for claim in found if claim.measured} == {"not reproduced", "uninformative"}
    assert {finding.helps.word for finding in findings(results)} == {"No", "Does not apply"}
    assert len(lapsed(results, found, SOURCE.read_text(encoding="utf-8"))) > 5


def test_the_published_scores_reproduce_every_claim_that_can_be_tested(tmp_path):
    """Each system gets the unprocessed files' scores, moved to its published mean, with a little noise."""
    rng, columns = np.random.default_rng(0), {}
    for claim in DIFFERENCES:
        unprocessed, column = (
            COMMITTED.scores(claim.test, "unprocessed", claim.metric),
            column_of(claim.metric),
        )
        columns.setdefault((claim.test, "unprocessed"), {}).setdefault(column, unprocessed)
        for name in {claim.first, claim.second} - {"unprocessed"}:
            moved = unprocessed - unprocessed.mean() + published(claim.test, name, claim.metric)
            system = {"alpha_0": "unprocessed", "alpha_1": "paper"}.get(name, name)
            columns.setdefault((claim.test, system), {})[column] = moved + rng.normal(0, 0.002, len(moved))
    for (test, system), scores in columns.items():
        rows = {file: Row("", dict(row.dropna())) for file, row in pd.DataFrame(scores).iterrows()}
        write_scores(tmp_path / "scores" / test / f"{system}.csv", rows)
    measured = [claim for claim in claims(made_up(tmp_path)) if claim.measured]
    answers = {finding.claim.key: finding.replicates.word for finding in findings(made_up(tmp_path))}
    assert {answers[key] for key in ("quality", "hearing", "lead", "alpha", "weight")} == {"Yes"}
    for claim in measured:
        assert claim.verdict == ("uninformative" if claim.nothing.endswith("passes") else "reproduced"), claim
    assert {"haspi", "hasqi", "pesq", "si_sdr", "alpha_haspi", "weight_haspi"} <= {
        claim.key for claim in measured if claim.verdict == "reproduced"
    }


def test_seeds_move_the_mean_and_widen_the_interval(tmp_path):
    folder = shutil.copytree(ROOT / "data/scores/standard", tmp_path / "scores/standard")
    rows = read_scores(folder / "paper.csv")
    for name, shift in (("one", 0.1), ("two", 0.2)):
        moved = {file: Row("", {"pesq": rows[file].values["pesq"] + shift}) for file in list(rows)[::4]}
        write_scores(folder / f"{name}.csv", moved)
    plain = {"recipes": ["paper"], "chosen": "paper"}
    alone, seeded = (
        estimate(made_up(tmp_path, **plain, seeds=seeds), "standard", "pesq", "paper", "unprocessed")
        for seeds in ({}, {"paper": ["one", "two"]})
    )
    assert seeded.mean - alone.mean == pytest.approx(0.1, abs=1e-3)
    assert (seeded.high - seeded.low) / 2 == pytest.approx(4.303 * 0.1 / 3**0.5, rel=0.1)  # Student's t


def test_a_hard_test_that_gives_the_published_baselines_is_not_called_another(tmp_path):
    for test in baseline_agreement.HARD:
        for system in baseline_agreement.CHECKED:
            values = {
                column_of(metric): published(test, system, metric) for metric in ("pesq", "haspi", "hasqi")
            }
            write_scores(
                tmp_path / "scores" / test / f"{system}.csv",
                {file: Row("", values) for file in COMMITTED.run["subset"]},
            )
    assert not baseline_agreement.hard_test_note(made_up(tmp_path))
    assert "not the paper's" in baseline_agreement.hard_test_note(COMMITTED)


def test_a_reading_is_not_blamed_for_the_choice_of_its_files(tmp_path):
    """The readings' files score 0.3 under the whole test, and one reading adds the 0.2 that ours lacks."""
    theirs, files = published("hard_0", "gtcrn", "pesq"), {"reading_own": ["a_+0"], "reading_rms": ["a_+0"]}
    for test, error in (("hard_0", -0.2), ("reading_own", -0.5), ("reading_rms", -0.3)):
        rows = {file: Row("", {"pesq": theirs + error}) for file in files.get(test, COMMITTED.run["subset"])}
        write_scores(tmp_path / "scores" / test / "gtcrn.csv", rows)
    results = made_up(tmp_path, items=files)
    for reading, error in (("own", -0.2), ("rms", 0)):
        found = baseline_agreement.reading_errors(results, reading)
        assert found == {("hard_0", "gtcrn", "pesq"): pytest.approx(error, abs=1e-4)}


def with_copies(folder, test, *, pesq, spread=0, **copies):
    """The committed scores of a test, and new systems that are copies of others with their PESQ moved."""
    scores = shutil.copytree(ROOT / "data/scores" / test, folder / "scores" / test)
    for name, source in copies.items():
        rows = read_scores(scores / f"{source}.csv")
        for index, row in enumerate(rows.values()):
            row.values["pesq"] += pesq + spread * (-1) ** index
        write_scores(scores / f"{name}.csv", rows)


def test_scores_far_from_the_published_ones_do_not_replicate(tmp_path):
    with_copies(tmp_path, "standard", pesq=-0.3, paper="paper")
    quality = next(finding for finding in findings(made_up(tmp_path)) if finding.claim.key == "quality")
    assert (quality.replicates.word, quality.replicates.disagreements) == ("Partly", 1)


@pytest.mark.parametrize(
    ("lead", "spread", "size", "word"),
    [
        (0.05, 0, 800_000, "Yes"),
        (0.2, 0, 800_000, "No"),
        (0.05, 0, 50_000, "Not tested"),
        (0.03, 2, 800_000, "Unclear"),  # although the lead over doing nothing is within the tolerance too
    ],
)
def test_the_fwp_claim_needs_a_gru_ten_times_the_size_that_leads_by_little(
    tmp_path, lead, spread, size, word
):
    with_copies(tmp_path, "standard", pesq=lead, spread=spread, gru="paper")
    trained = copy.deepcopy(COMMITTED.run["training"]["paper"])
    trained["recipe"]["architecture"]["paper_cell"] = "gru"
    variants = {"gru": {"change": "cell gru", "costs": {"controller": [size, 1.0]}}}
    results = made_up(tmp_path, variants=variants, training=COMMITTED.run["training"] | {"gru": trained})
    assert (
        next(finding for finding in findings(results) if finding.claim.key == "fwp").replicates.word == word
    )


def test_a_variant_that_was_trained_once_has_the_spread_of_the_seeds_in_its_interval(tmp_path):
    with_copies(tmp_path, "standard", pesq=0.1, one="paper", lone="paper")
    facts = {"recipes": ["paper"], "chosen": "paper", "seeds": {"paper": ["one"]}}
    variants = {"lone": {"change": "sections 9", "costs": {"controller": [1, 1.0]}}}
    stranger, variant = (
        estimate(made_up(tmp_path, **facts, variants=listed), "standard", "pesq", "lone", "paper")
        for listed in ({}, variants)
    )
    assert variant.mean == stranger.mean == pytest.approx(0.05, abs=1e-3)
    assert variant.high - variant.low > 1.7 * (stranger.high - stranger.low)


def test_a_retrained_baseline_decides_the_ten_claims_about_it(tmp_path):
    for test in ("standard", "hard_-5", "hard_0", "hard_5"):
        with_copies(tmp_path, test, pesq=-1.0, deepfilternet3_retrained="deepfilternet3")
    told = {
        "key": "",
        "digest": "",
        "clips_per_epoch": 1,
        "curve": [[1, 2, 3]],
        "cpu_seconds": 1,
        "origin": {},
    }
    results = made_up(tmp_path, retrained=told)
    assert len(all_tables(results)["retrained"].rows) == 10
    lead = next(finding for finding in findings(results) if finding.claim.key == "lead")
    assert lead.replicates.disagreements == 3
