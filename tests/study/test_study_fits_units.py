from pathlib import Path

from tvf.hearing.audiograms import STANDARD
from tvf.study.experiments import Fits
from tvf.study.settings import Profile


def test_fits():
    from tvf.training.recipe import Recipe

    fits = Fits(Profile("mine", listeners=tuple(STANDARD), recipes={"paper": Recipe()}), Path("nowhere"))
    assert (fits.other("mild"), fits.other("moderate_severe")) == ("moderate_severe", "mild")
