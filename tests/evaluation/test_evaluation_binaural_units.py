from tvf.evaluation.measures import add_better_ear, better_columns, binaural_measures
from tvf.evaluation.scores import Row


def test_binaural():
    measures = binaural_measures(["hearing", "pesq"], ["mild"], ["default"])
    columns = [column for measure in measures for column in measure.columns]
    add_better_ear(row := Row("", dict(zip(columns, [0.9, 0.2, 0.7, 0.4, 3.0, 2.0], strict=True))), columns)
    assert [row.values[column] for column in better_columns(columns)] == [0.9, 0.4]
