from tvf.report.figures import alpha, claims
from tvf.study.results import Results


def test_result_figures():
    from tvf.project import PROJECT

    committed = Results(PROJECT / "data")
    assert "824 files" in alpha(committed).get_suptitle()
    assert "PESQ: TVF − unprocessed" in [
        label.get_text() for label in claims(committed).axes[0].get_yticklabels()
    ]
