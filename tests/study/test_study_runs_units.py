from dataclasses import replace

from tvf.study.runs import repeats, runs


def test_runs():
    from tvf.study.settings import load_profile

    quick = replace(load_profile("quick"), seeds=2)
    found = runs(quick)
    assert (
        found["wide"] == found["weight_50000"] and found["narrow"].recipe.steps == found["wide"].recipe.steps
    )
    assert (
        repeats(quick)["weight_50000"] == {"wide_seed1": found["wide_seed1"]}
        and found["wide_seed1"].recipe.seed == 1
    )
