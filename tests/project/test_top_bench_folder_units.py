from tvf.bench import folder


def test_bench_folder():
    assert list(folder("plus", files=2, clip_s=1, rounds=1))[-1] == "  The outputs are identical"
