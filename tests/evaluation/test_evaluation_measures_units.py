from tvf.evaluation.measures import chosen_measures


def test_measures():
    columns = [measure.columns for measure in chosen_measures(["pesq", "hearing"], ["mild"], ["calibrated"])]
    assert columns == [("pesq",), ("haspi_mild_calibrated", "hasqi_mild_calibrated")]
