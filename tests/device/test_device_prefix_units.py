from tvf.device.export_c import checked_prefix, renamed


def test_prefix():
    assert (
        renamed("tvf.h, by `tvf export-c`: tvf_init, TVF_H", "left")
        == "left.h, by `tvf export-c`: left_init, LEFT_H"
    )

    from fastcore.test import test_fail

    assert checked_prefix("left_", "tvf_sample(); run_sample();") == "left"
    test_fail(lambda: checked_prefix("run", "tvf_sample(); run_sample();"), contains="would make run_sample")
