from pathlib import Path

from tvf.data.corpora import corpus_summary, hold_out, load_corpus
from tvf.data.pools import Clip


def test_corpora():
    training, validation = hold_out([Clip(Path(), f"p{n}") for n in range(56)], "speakers")
    assert (len(training), len(validation)) == (44, 12)

    assert corpus_summary(load_corpus(["sample"], ["sample"])).startswith(
        "Training speech: 2 speakers, 28 files"
    )
