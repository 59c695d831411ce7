from tvf.study.results import column_of, published


def test_results():
    assert published("standard", "paper", "pesq") == 2.06 and published("standard", "clean", "pesq") is None
    assert column_of("hasqi_mild") == "hasqi_mild_default"
