from tvf.device.cortex import DeviceCost, _lines


def test_cortex():
    lines = list(_lines(DeviceCost(30e6, 350_000, 110_000, 9_000, 7_000, "gcc")))
    assert lines[0].split()[:3] == ["tvf_process", "30.0", "M"] and len(lines) == 5
