from tvf.project import PROJECT
from tvf.report.contents import numbers
from tvf.study.results import Results


def test_typesetting():
    results = Results(PROJECT / "data")
    mean = results.scores("standard", "unprocessed", "haspi_calibrated").mean()
    assert numbers(results, [])["standard/unprocessed/haspi_calibrated"] == f"{mean:.3f}"
