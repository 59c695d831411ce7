from tvf.evaluation.folders import summary
from tvf.evaluation.scores import Row


def test_folders():
    from tvf.evaluation.measures import PESQ

    text = summary(
        {"a": Row("", {"pesq": 3.0, "delay_ms": 10.0}), "b": Row("", problems={"pesq": "silent"})}, [PESQ]
    )
    assert "3.000  1 of 2" in text and "delay of 10.00 ms" in text and "b: silent" in text
