from importlib import import_module


def test_moved():
    assert import_module("tvf.io.weights") is import_module("tvf.models.weights")
    assert import_module("tvf.pipeline.checks").counts_table.__module__ == "tvf.report.counts"
