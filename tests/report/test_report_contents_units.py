from tvf.report.contents import TABLES, all_tables
from tvf.study.results import Results


def test_contents():
    from tvf.project import PROJECT

    assert all_tables(Results(PROJECT / "data")).keys() >= {entry.name for entry in TABLES if not entry.needs}
