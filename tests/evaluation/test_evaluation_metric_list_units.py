from tvf.evaluation.scores import metric_of


def test_metric_list():
    assert [metric_of(column).name for column in ("si_sdr", "haspi_mild", "dnsmos_bak")] == [
        "si_sdr",
        "haspi",
        "mos",
    ]
    assert metric_of("delay_ms") is None
