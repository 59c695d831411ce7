from tvf.data.download import manifest, select


def test_download():
    assert {source.role for source in select(["open"])} == {"speech", "noise"}
    assert not manifest()["esc10"].wants("../outside.ogg")
