from tvf.report.table import Table


def test_table():
    assert r"a\_b & 1.5 {\scriptsize (2.0)} \\" in Table("", ["", ""], [["a_b", "1.5 (2.0)"]]).to_latex("toy")
