from dataclasses import replace
from functools import cache

from support import ROOT

from tvf.study.results import Results


@cache
def committed():
    return Results(ROOT / "data")


def made_up(folder, **fields):
    """The scores in a folder, under the committed record of a run with one seed and these changes."""
    plain = {"seeds": {}, "variants": {}, "retrained": None}
    return Results(folder, replace(committed().record, **plain | fields))
