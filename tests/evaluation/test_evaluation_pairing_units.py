from tvf.data.folders import partners


def test_pairing():
    found = partners(
        ["a", "a_1", "b_clean", "c"], ["a_enhanced", "a_1_enhanced", "out-b", "c_2", "cc", "a_c", "x/a_out"]
    )
    assert found == {"a_enhanced": "a", "a_1_enhanced": "a_1", "out-b": "b_clean"}
