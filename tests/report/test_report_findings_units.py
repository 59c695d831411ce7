from tvf.report.claims import MAIN_CLAIMS, claims, grouped_claims_table
from tvf.study.results import Results


def test_findings():
    from tvf.project import PROJECT

    grouped = sorted(key for main in MAIN_CLAIMS for key in main.rows)
    results = Results(PROJECT / "data")
    assert grouped == sorted(claim.key for claim in claims(results))
    labels = [row[0] for row in grouped_claims_table(results).rows]
    assert [label[0] for label in labels] == [*"2" * 7, *"3" * 13, *"4" * 4, *"555666788"]
    assert labels[0] == "2. HASPI: TVF − unprocessed"
