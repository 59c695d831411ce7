"""What the study's tests share."""

import soundfile

from tvf.data.sample import sample_pair
from tvf.evaluation import measures
from tvf.evaluation.measures import Measure
from tvf.study import experiments
from tvf.study.settings import load_profile
from tvf.training import loop

TINY = "batch = 2\nseconds = 0.3\nvalidation_clips = 2\nwidth = 8\n"


class Killed(BaseException):
    pass


def kill_at_second_validation(patch):
    """By then a run has written weights and a checkpoint."""
    waiting = [loop.validation_loss]

    def validate(*arguments):
        if not waiting:
            raise Killed
        return waiting.pop()(*arguments)

    patch.setattr(loop, "validation_loss", validate)


def use_quick_opinions(patch):
    """DNSMOS has tests of its own, and is slow."""
    quick = Measure(
        ("dnsmos_sig", "dnsmos_bak", "dnsmos_ovrl"),
        lambda _, outputs: [dict.fromkeys("abc", float(x.std())) for x in outputs],
    )
    for module in (measures, experiments):
        patch.setattr(module, "mos_measure", lambda: quick)


def profile_from(folder, text, name="mine"):
    (folder / "settings.ini").write_text(text, encoding="utf-8")
    return load_profile(name, folder / "settings.ini")


def one_test_pair(folder):
    """A test of one short file, since scoring is most of the time."""
    for side, audio in zip(("noisy", "clean"), sample_pair()):
        (folder / "test" / side).mkdir(parents=True)
        soundfile.write(folder / "test" / side / "a.wav", audio[20_000:60_000], 48_000)
    return folder / "test"
