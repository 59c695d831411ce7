from tvf.media.formats import Report, gathered, resampled, silence


def test_recording():
    report = Report(salvage=True)
    report.lost("truncated")
    report.lost("shorter than promised")
    assert report.notes == ["truncated; took what is there"]

    assert sum(map(len, gathered(resampled(silence(44_100, 2), 2, 44_100, 48_000)))) == 48_000
