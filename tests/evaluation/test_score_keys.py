"""Stored scores of the generated validation mixtures stay valid on another machine, and after an upgrade."""

from dataclasses import replace

import numpy as np
import pytest

from tvf.data.corpora import load_pools
from tvf.data.events import RoomMixer
from tvf.data.testsets import Item, validation_items
from tvf.evaluation.measures import PESQ
from tvf.evaluation.scoring import UNPROCESSED, score
from tvf.study.verification import _check_keys


@pytest.fixture
def pools():
    return load_pools(["sample"], ["sample"], held_out=True)


def work(items):
    return [(item, [(UNPROCESSED, PESQ)]) for item in items]


def test_other_rounding_keeps_the_scores_and_other_recordings_do_not(pools, tmp_path, monkeypatch):
    assert score(work(validation_items(pools, 1)), tmp_path, jobs=1) == 1
    example = RoomMixer.example
    monkeypatch.setattr(RoomMixer, "example", lambda *given: np.add(example(*given), 2e-7))
    assert score(work(validation_items(pools, 1)), tmp_path, jobs=1) == 0
    assert score(work(validation_items(replace(pools, noise=pools.speech), 1)), tmp_path, jobs=1) == 1


def test_scores_under_the_digests_of_the_files_still_count(pools, tmp_path):
    items = validation_items(pools, 1)
    assert score(work(Item(item.name, item.clean, item.noisy) for item in items), tmp_path, jobs=1) == 1
    assert not [*_check_keys(work(items), tmp_path)]
    assert score(work(items), tmp_path, jobs=1) == 0
