import numpy as np

from tvf.study.comparing import items_of, systems_of


def test_your_systems():
    assert len(items_of("sample")) == 6

    assert [system.name for system in systems_of(["paper", np.negative], items_of("sample"))] == [
        "unprocessed",
        "paper",
        "negative",
    ]
