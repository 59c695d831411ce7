"""What the README says of the results follows from the committed scores, and its sounds from today's model."""

import re

import numpy as np
import pytest
from report_support import committed

import tvf
from tvf.data.sample import sample_pair
from tvf.media.reading import read_mono
from tvf.project import PROJECT
from tvf.report.contents import Prose

README = (PROJECT / "README.md").read_text(encoding="utf-8")
CLAIMS = {
    "on under half the arithmetic": "macs/studio > 80; published/macs/ulunas < 40",
    "three hours of open speech": "speech_hours > 2.5; speech_hours < 3.5",
    "are as published": "verdict/parameters = confirmed; verdict/macs = confirmed; verdict/latency = confirmed",
    "close to the published ones": "claims/different < 1; verdict/si_sdr = consistent",
    "hardly tells clean": "standard/clean-unprocessed/haspi/high < 0.01",
    "stay ahead of it": "standard/gtcrn-paper/pesq/low > 0; standard/deepfilternet3-paper/pesq/low > 0",
    "PESQ barely rises": "standard/paper-unprocessed/pesq > 0; standard/paper-unprocessed/pesq < 0.1",
    "the model lowers it": "standard/paper-unprocessed/haspi_calibrated/high < 0",
    "not always stable": "verdict/stable = refuted",
    "runs are inconclusive": "verdict/weight_haspi = inconclusive; verdict/fwp = inconclusive",
    "where `plus` lowers it": "ears:talker/plus-unprocessed/better_ear_moderate/high < 0",
    "`binaural` raises it": "ears:talker/binaural-unprocessed/better_ear_moderate/low > 0",
    "`plus` and": "everyday_low/plus-unprocessed/haspi_calibrated/low > 0",
    "`studio` raise HASPI": "everyday_low/studio-unprocessed/haspi_calibrated/low > 0",
    "but not in mild": "standard/plus-unprocessed/haspi_calibrated/low < 0",
    "not in mild noise": "standard/studio-unprocessed/haspi_calibrated/low < 0",
    "DeepFilterNet3 is well ahead": "standard/deepfilternet3-studio/pesq/low > 0.4",
}


@pytest.fixture(scope="module")
def prose():
    return Prose(committed())


@pytest.mark.parametrize("words", CLAIMS)
def test_a_claim_holds(prose, words):
    assert words in README and prose.holds(CLAIMS[words])


def test_the_numbers_are_the_stored_ones(prose):
    rows = re.findall(r"^\| `(\w+)` .* \| ([\d,]+) \| ([\d.]+) \|$", README, re.M)
    assert len(rows) == len(committed().record.costs)
    for model, *numbers in rows:
        assert numbers == [prose.quote(key).text for key in (f"parameters/{model}", f"everyday/{model}/pesq")]
    assert f"| {prose.quote('parameters/binaural').text} | – |" in README
    for words, system in (("sound scores", "unprocessed"), ("denoiser UL-UNAS", "ulunas")):
        assert f"{words} {prose.quote(f'everyday/{system}/pesq').text}" in README


def test_the_sounds_are_the_first_sample_before_and_after():
    noisy = sample_pair()[0]
    for name, wanted in (("before", noisy), ("after", tvf.denoise(noisy, 48_000))):
        error = read_mono(PROJECT / f"docs/{name}.mp3") - wanted
        assert np.std(error) < 0.15 * np.std(wanted), "write it again with `tvf denoise`"
