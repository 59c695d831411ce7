"""The sets with nothing to remove, and the heads that they are heard through."""

import h5py
import numpy as np
import pytest

from tvf.data.heads import read_head
from tvf.data.kept import EXCERPT, clean_items, excerpts, room_items
from tvf.data.pools import rms
from tvf.errors import TvfError
from tvf.evaluation.measures import level_db
from tvf.evaluation.metrics import si_sdr
from tvf.project import ASSETS


@pytest.fixture
def sofa(tmp_path):
    """Three directions, of which one is overhead. The sound arrives after 10 ms, and at the right ear at half."""
    responses = np.zeros((3, 2, 800))
    responses[:, :, 160] = np.outer([1, 2, 3], [1, 0.5])
    with h5py.File(tmp_path / "head.sofa", "w") as file:
        file["Data.IR"] = responses
        file["Data.SamplingRate"] = [16_000.0]
        file["SourcePosition"] = [[0, 0, 1.5], [270, 0, 1.5], [0, 90, 1.5]]
    return str(tmp_path / "head.sofa")


def test_a_head_has_the_level_directions_and_starts_just_before_the_sound(sofa):
    head = read_head(sofa, 16_000)
    assert head.azimuths.tolist() == [0, -90]
    assert head.towards(-80)[:, 32] == pytest.approx([2, 1], abs=1e-3)
    assert np.abs(read_head(sofa, 48_000).towards(0)[0]).argmax() == pytest.approx(96, abs=3)


def test_a_file_that_is_no_sofa_is_refused(tmp_path):
    (tmp_path / "head.sofa").write_text("text", encoding="utf-8")
    with pytest.raises(TvfError, match="not a SOFA file"):
        read_head(str(tmp_path / "head.sofa"), 16_000)


def test_the_dry_speech_is_in_time_with_the_direct_sound_and_as_loud(sofa):
    (item,) = room_items(["sample"], sofa, 1, 0)
    assert item.is_16k and si_sdr(*item.read()) > 40
    assert level_db(*item.read()) == pytest.approx(0, abs=0.05)


def test_simulated_rooms_have_their_ratios_of_direct_sound():
    ratios = np.reshape([si_sdr(*item.read()) for item in room_items(["sample"], "", 16, 0)], (4, 4))
    assert ratios.mean(axis=0) == pytest.approx([-5, 0, 5, 10], abs=2.5)


def test_clean_speech_and_music_are_their_own_reference():
    for item in (*clean_items(["sample"], 1, 0), *excerpts([str(ASSETS / "sample/noise")], "music")):
        clean, noisy = item.read()
        assert np.array_equal(clean, noisy) and rms(clean) > 0.004 and len(clean) <= EXCERPT


def test_the_level_is_in_decibels():
    sound = np.ones(100)
    assert level_db(sound, sound / 10) == pytest.approx(-20)
