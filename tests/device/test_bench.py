import sys
from itertools import accumulate

from support import run

from tvf import bench


def test_rivals_take_turns_and_each_counts_its_best_round():
    order = []
    tasks = {"slow": (lambda: order.append("slow"), 48_000), "fast": (lambda: order.append("fast"), 96_000)}
    ticks = accumulate([0, 4, 0, 1, 0, 2, 0, 5])
    lines = list(bench.race(tasks, 2, ticks.__next__))
    assert order == ["slow", "fast"] * 2
    assert [" ".join(line.split()) for line in lines] == [
        "slow 0.50 s/s 1.00 x slow",
        "fast 2.00 s/s 4.00 x slow",
    ]


def test_the_folder_benchmark_compares_the_outputs_and_needs_no_pytorch():
    code = "import sys, tvf.bench as b; print(*b.folder('plus', 2, 1)); assert 'torch' not in sys.modules"
    assert run(sys.executable, "-c", code).decode().strip().endswith("The outputs are identical")


def test_a_wrong_name_is_refused_before_anything_runs(refused):
    refused("did you mean 'cascade'", "bench", "folder", "cascde")


def test_only_a_live_model_can_be_late(refused, monkeypatch):
    monkeypatch.setattr(bench, "_use_threads", lambda count: None)
    refused("not a live model", "bench", "late", "--model", "paper")
