"""The judge of the claims, tried on scores whose verdicts are known."""

import shutil

import numpy as np
import pandas as pd
import pytest
from report_support import committed, made_up
from support import ROOT

from tvf.evaluation.scores import Estimate, Row, read_scores, write_scores
from tvf.report import paper_tables
from tvf.report.claims import (
    DIFFERENCES,
    Band,
    Claim,
    claims,
    claims_table,
    effect_band,
    gap_band,
)
from tvf.report.estimates import estimate
from tvf.report.file_tables import speakers
from tvf.study.results import FEWEST_NOISES, Ablation, StageCost, column_of, noises, published

TESTS = ("standard", "hard_-5", "hard_0", "hard_5")
OURS = ("paper", "wide", "narrow", "weight_1000", "weight_200000")


def copy_scores(folder, test, *, pesq=0, spread=0, **copies):
    """A test's committed scores of the systems named, each as a copy of another with its PESQ moved."""
    for name, source in ({"unprocessed": "unprocessed", "paper": "paper"} | copies).items():
        rows = read_scores(ROOT / "data/scores" / test / f"{source}.csv")
        if name in copies:
            for index, row in enumerate(rows.values()):
                row.values["pesq"] += pesq + spread * (-1) ** index
        write_scores(folder / "scores" / test / f"{name}.csv", rows)


def verdicts(results):
    return {claim.key: claim.verdict for claim in claims(results)}


def test_the_bands_allow_a_factor_of_two_the_rounding_and_the_papers_own_gap():
    assert effect_band(-0.08, 0.005) == Band(-0.16, -0.04) and 0 in effect_band(0.003, 0.005)
    assert 0.026 not in gap_band(0.021) and 0.027 in gap_band(0.027)


@pytest.mark.parametrize(
    ("ours", "verdict"),
    [
        (Estimate(2, 1.5, 3), "consistent"),
        (Estimate(2, 0.5, 3), "inconclusive"),
        (Estimate(0, -1, 0.96), "inconclusive"),  # printed as 1.0, so it touches
        (Estimate(2, 1.04, 3), "inconclusive"),
        (Estimate(0, -1, 0.94), "different"),
        (Estimate(5, 4.5, 6), "different"),
        (None, "not tested"),
    ],
)
def test_one_rule_gives_every_verdict(ours, verdict):
    assert Claim("", "", "", ".1f", 2, ours, Band(1, 4)).verdict == verdict


def test_every_tested_claim_has_a_row_and_a_safer_pole_is_no_failure():
    rows = {row[0]: row for row in claims_table(committed()).rows if len(row) > 1}
    assert set(rows) == {claim.text for claim in claims(committed()) if claim.band}
    assert (verdicts(committed())["radius"], verdicts(committed())["stable"]) == ("confirmed", "refuted")


def test_doing_nothing_is_not_consistent_with_the_published_gains(tmp_path):
    for test in TESTS:
        folder = shutil.copytree(ROOT / "data/scores" / test, tmp_path / "scores" / test)
        for name in OURS:
            shutil.copy(folder / "unprocessed.csv", folder / f"{name}.csv")
    found = verdicts(made_up(tmp_path))
    assert {found[key] for key in ("haspi", "hasqi", "pesq", "si_sdr", "alpha_haspi")} == {"different"}


def test_the_published_scores_reproduce_every_claim_that_can_be_tested(tmp_path):
    """Each system gets the unprocessed files' scores, moved to its published mean, with a little noise."""
    rng = np.random.default_rng(0)
    columns = {}
    for claim in DIFFERENCES:
        unprocessed = committed().scores(claim.test, "unprocessed", claim.metric)
        column = column_of(claim.metric)
        columns.setdefault((claim.test, "unprocessed"), {}).setdefault(column, unprocessed)
        for name in sorted({claim.first, claim.second} - {"unprocessed"}):
            moved = unprocessed - unprocessed.mean() + published(claim.test, name, claim.metric)
            system = {"alpha_0": "unprocessed", "alpha_1": "paper"}.get(name, name)
            columns.setdefault((claim.test, system), {})[column] = moved + rng.normal(0, 0.002, len(moved))
    for (test, system), scores in columns.items():
        table = pd.DataFrame(scores).dropna(axis=1).to_dict("index")
        write_scores(
            tmp_path / "scores" / test / f"{system}.csv", {file: Row("", table[file]) for file in table}
        )
    results = made_up(tmp_path)
    measured = [claim for claim in claims(results) if claim.band and not claim.exact]
    assert len(measured) > 20 and {claim.verdict for claim in measured} == {"consistent"}


def test_scores_far_from_the_published_ones_do_not_replicate(tmp_path):
    copy_scores(tmp_path, "standard", pesq=-0.3, paper="paper")
    row = next(row for row in claims_table(made_up(tmp_path)).rows if "PESQ: replica" in "".join(row))
    assert "different, on other data" in row


@pytest.mark.parametrize(
    ("lead", "spread", "size", "word"),
    [
        (0.05, 0, 800_000, "consistent"),
        (0.2, 0, 800_000, "different"),
        (0.05, 0, 50_000, "not tested"),
        (
            0.03,
            2,
            800_000,
            "inconclusive",
        ),  # although the lead over doing nothing is within the tolerance too
    ],
)
def test_the_fwp_claim_needs_a_gru_ten_times_the_size_that_leads_by_little(
    tmp_path, lead, spread, size, word
):
    copy_scores(tmp_path, "standard", pesq=lead, spread=spread, gru_256="paper")
    variants = {"gru_256": Ablation("cell gru", {"controller": StageCost(size, 1.0)})}
    assert verdicts(made_up(tmp_path, variants=variants))["fwp"] == word


def test_no_claim_is_judged_against_the_retrained_baseline(tmp_path):
    for test in TESTS:
        copy_scores(tmp_path, test, pesq=-1.0, deepfilternet3_retrained="deepfilternet3")
        shutil.copy(ROOT / "data/scores" / test / "deepfilternet3.csv", tmp_path / "scores" / test)
    assert verdicts(made_up(tmp_path, retrained=committed().record.retrained))["lead_hard_0"] == "consistent"


def test_seeds_move_the_mean_and_widen_the_interval(tmp_path):
    copy_scores(tmp_path, "standard")
    rows = read_scores(tmp_path / "scores/standard/paper.csv")
    for name, shift in (("one", 0.1), ("two", 0.2)):
        moved = {file: Row("", {"pesq": rows[file].values["pesq"] + shift}) for file in list(rows)[::4]}
        write_scores(tmp_path / f"scores/standard/{name}.csv", moved)
    plain = {"recipes": ["paper"], "chosen": "paper"}
    alone, seeded = (
        estimate(made_up(tmp_path, **plain, seeds=seeds), "standard", "pesq", "paper", "unprocessed")
        for seeds in ({}, {"paper": ["one", "two"]})
    )
    assert seeded.mean - alone.mean == pytest.approx(0.1, abs=1e-3)
    assert (seeded.high - seeded.low) / 2 == pytest.approx(4.303 * 0.1 / 3**0.5, rel=0.1)  # Student's t


def test_a_variant_that_was_trained_once_has_the_spread_of_the_seeds_in_its_interval(tmp_path):
    copy_scores(tmp_path, "standard", pesq=0.1, one="paper", lone="paper")
    fields = {"recipes": ["paper"], "chosen": "paper", "seeds": {"paper": ["one"]}}
    stranger, variant = (
        estimate(made_up(tmp_path, **fields, variants=listed), "standard", "pesq", "lone", "paper")
        for listed in ({}, {"lone": Ablation("sections 9", {})})
    )
    assert variant.mean == stranger.mean == pytest.approx(0.05, abs=1e-3)
    assert variant.high - variant.low > 1.7 * (stranger.high - stranger.low)


def test_a_hard_test_that_gives_the_published_baselines_is_not_called_another(tmp_path):
    for test in paper_tables.HARD:
        for system in paper_tables.CHECKED:
            values = {
                column_of(metric): published(test, system, metric) for metric in ("pesq", "haspi", "hasqi")
            }
            write_scores(
                tmp_path / "scores" / test / f"{system}.csv",
                {file: Row("", values) for file in committed().record.subset},
            )
    assert not paper_tables.hard_test_note(made_up(tmp_path))
    assert "not the paper's" in paper_tables.hard_test_note(committed())


def test_a_reading_is_not_blamed_for_the_choice_of_its_files(tmp_path):
    """The readings' files score 0.3 under the whole test, and one reading adds the 0.2 that ours lacks."""
    theirs = published("hard_0", "gtcrn", "pesq")
    files = {"reading_own": ["a_+0"], "reading_rms": ["a_+0"]}
    for test, error in (("hard_0", -0.2), ("reading_own", -0.5), ("reading_rms", -0.3)):
        rows = {
            file: Row("", {"pesq": theirs + error}) for file in files.get(test, committed().record.subset)
        }
        write_scores(tmp_path / "scores" / test / "gtcrn.csv", rows)
    results = made_up(tmp_path, items=files)
    for reading, error in (("own", -0.2), ("rms", 0)):
        found = paper_tables.reading_errors(results, reading)
        assert found == {("hard_0", "gtcrn", "pesq"): pytest.approx(error, abs=1e-4)}


@pytest.mark.parametrize(
    ("test", "count"), [("everyday", 12), ("everyday_low", 12), ("dev", 9), ("typing", 13)]
)
def test_a_set_of_mixtures_takes_its_noises_as_units(test, count):
    assert len(set(noises(test, committed().files(test)))) == count


@pytest.mark.parametrize(("count", "by_noise"), [(FEWEST_NOISES, True), (FEWEST_NOISES - 1, False)])
def test_repeating_a_noise_narrows_no_interval_if_there_are_enough_noises(tmp_path, count, by_noise):
    """The score depends on the noise alone, whose name has an underscore of its own."""
    widths = []
    for repeats in (2, 50):
        rows = {f"{n:03}_car_{n % count}_+5": Row("", {"pesq": n % count}) for n in range(count * repeats)}
        write_scores(tmp_path / "scores/everyday/plus.csv", rows)
        found = estimate(made_up(tmp_path, items={"everyday": list(rows)}), "everyday", "pesq", "plus")
        widths.append(found.high - found.low)
    assert widths[1] / widths[0] == pytest.approx(1 if by_noise else 0.2, rel=0.1)


def test_each_of_two_speakers_gets_a_figure(tmp_path):
    files = {"p232_001": 1.0, "p232_002": 2.0, "p257_001": 4.0}
    write_scores(
        tmp_path / "scores/standard/plus.csv", {name: Row("", {"pesq": files[name]}) for name in files}
    )
    fields = {"files": list(files), "subset": list(files), "systems": {"standard": ["plus"]}}
    table = speakers(made_up(tmp_path, **fields))
    assert table.rows[0][:2] == ["Our plus", "1.50 / 4.00"] and "p232 / p257" in table.caption
    assert speakers(made_up(tmp_path, **fields, test="sample")) is None
