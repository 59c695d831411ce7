from tvf.study.results import as_plain, read_record, record_from


def test_run_record():
    from tvf.project import PROJECT

    committed = read_record(PROJECT / "data")
    assert committed.training["paper"].recipe.optimiser == "muon"
    assert record_from(as_plain(committed)) == committed
