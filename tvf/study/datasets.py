"""The files of every test and validation set of a profile, and the subsets of them.

| Set | Kind | What it is |
|---|---|---|
| `standard`, `hard_-5`, `hard_0`, `hard_5` | Test | The paper's pairs, as they are and remixed |
| `everyday` | Test | Other speakers, in the noise of cafes and streets |
| `reading_NAME` | Test, for the baselines only | The hard tests under one reading of "remixed" |
| `dev` | Validation | Mixtures like the everyday ones. They choose among rival recipes |
| `tone_none`, `tone_35`, `tone_25` | Validation | Held-out speech whose clean side has a room tone that many dB down |
| `validation` | Validation | The mixtures that score the ablations |
"""

from dataclasses import replace

from tvf.data.corpora import load_pools
from tvf.data.everyday import mixtures
from tvf.data.keyboards import typing_items
from tvf.data.remixes import remixed
from tvf.data.testsets import TESTS, Item, load_tests, subset, validation_items
from tvf.study.settings import Profile

HARD_SNRS_DB = {test: snr_db for test, snr_db in TESTS.items() if snr_db is not None}
TONES_DB = {"tone_none": None, "tone_35": -35.0, "tone_25": -25.0}


class Material(dict[str, list[Item]]):
    """The items of each set, by its name.

    Each set is built when it is first asked for, so a profile needs only the recordings that it uses.
    """

    def __init__(self, profile: Profile) -> None:
        self.profile, pairs = profile, load_tests(profile.test)["standard"]
        self["standard"] = pairs
        self.update({test: remixed(pairs, snr_db, profile.remix) for test, snr_db in HARD_SNRS_DB.items()})
        self.subset = subset(pairs, profile.subset, profile.seed)
        counts = [count for count in (profile.subset, profile.small_subset) if count]
        self.small_subset = subset(pairs, min(counts, default=0), profile.seed)

    def __missing__(self, name: str) -> list[Item]:
        return self.setdefault(name, _build(self.profile, name, self["standard"]))


def _build(profile: Profile, name: str, pairs: list[Item]) -> list[Item]:
    if name == "everyday":
        return [
            *mixtures(profile.everyday_speech, profile.everyday_noise, profile.everyday_clips, profile.seed)
        ]
    if name == "dev":
        return [*mixtures(profile.dev_speech, profile.dev_noise, profile.dev_clips, profile.seed)]
    if name == "typing":
        return [*typing_items(profile.dev_speech, profile.typing_noise, profile.typing_clips, profile.seed)]
    if name in TONES_DB:
        plain = mixtures(profile.speech, profile.dev_noise, profile.dev_clips, profile.seed, (5, 10, 15, 20))
        return [replace(item, tone_db=TONES_DB[name]) for item in plain]
    if name == "validation":
        entries = profile.ablation_speech or profile.speech, profile.ablation_noise or profile.noise
        return validation_items(load_pools(*entries, held_out=True), profile.ablation_clips)
    chosen = subset(pairs, profile.reading_files, profile.seed)
    return [
        replace(item, name=f"{item.name}_{snr_db:+g}")
        for snr_db in HARD_SNRS_DB.values()
        for item in remixed(pairs, snr_db, name.removeprefix("reading_"))
        if item.name in chosen
    ]
