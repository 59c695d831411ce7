"""Whatever the manual offers to users has a full docstring, with an example that runs."""

import doctest
import inspect
import re
import sys
from pkgutil import resolve_name

import pytest

OFFERED = [
    "tvf.compare",
    "tvf.denoise",
    "tvf.equalise",
    "tvf.Equaliser",
    "tvf.filter_cascade",
    "tvf.load_model",
    "tvf.Stream",
    "tvf.Stream.flush",
    "tvf.Stream.process",
    "tvf.train",
    "tvf.evaluation.metrics.estoi",
    "tvf.evaluation.metrics.pesq",
    "tvf.evaluation.metrics.si_sdr",
    "tvf.hearing.protocols.hearing_scores",
    "tvf.filters.bands.response",
    "tvf.filters.bands.response_db",
    "tvf.filters.cookbook.all_pass",
    "tvf.filters.cookbook.band_pass",
    "tvf.filters.cookbook.curve_db",
    "tvf.filters.cookbook.equaliser",
    "tvf.filters.cookbook.high_pass",
    "tvf.filters.cookbook.high_shelf",
    "tvf.filters.cookbook.low_pass",
    "tvf.filters.cookbook.low_shelf",
    "tvf.filters.cookbook.notch",
    "tvf.filters.cookbook.peaking",
    "tvf.filters.stability.pole_radius",
    "tvf.filters.svf.fused_svf",
    "tvf.filters.svf.svf_coefficients",
]
pytestmark = pytest.mark.parametrize("name", OFFERED)


def section(thing, title):
    """The indented lines under a heading of a docstring in Google's style."""
    found = re.search(rf"^{title}:\n((?:(?: .*)?\n)+)", inspect.getdoc(thing) + "\n", re.MULTILINE)
    return found[1] if found else ""


def test_the_arguments_and_the_result_are_documented(name):
    thing = resolve_name(name)
    signature = inspect.signature(thing)
    documented = re.findall(r"^    \*{0,2}(\w+):", section(thing, "Args"), re.MULTILINE)
    assert sorted(documented) == sorted(set(signature.parameters) - {"self"})
    assert (
        section(thing, "Returns") or inspect.isclass(thing) or signature.return_annotation in (None, "None")
    )


def test_the_example_runs(name, tmp_path, monkeypatch):
    """An example runs in an empty folder. It may use the thing's own name, and must import everything else."""
    monkeypatch.chdir(tmp_path)
    thing = resolve_name(name)
    example = doctest.DocTestParser().get_doctest(
        section(thing, "Example"), {thing.__name__: thing}, name, None, 0
    )
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, attempted = doctest.DocTestRunner(verbose=False, optionflags=flags).run(
        example, out=sys.stderr.write
    )
    assert attempted and not failed
