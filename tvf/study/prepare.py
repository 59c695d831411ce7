"""Getting a profile's recordings and third-party models in place.

A missing corpus stops a run. A missing baseline does not: it is named, here and in the captions, and left
out.
"""

import os

from tvf.data.download import download, download_all, known_names, location, select
from tvf.errors import TvfError, require
from tvf.study.settings import Profile


def entries(profile: Profile) -> tuple[str, ...]:
    """Every source or folder of recordings that the profile reads."""
    return (
        *profile.speech,
        *profile.noise,
        *profile.narrow_noise,
        *profile.ablation_speech,
        *profile.ablation_noise,
        *(profile.everyday_speech + profile.everyday_noise if profile.everyday_clips else ()),
        *(profile.dev_speech + profile.dev_noise if profile.dev_clips else ()),
        *(recipe.singing for recipe in profile.recipes.values() if recipe.singing_share),
        *(recipe.impacts for recipe in profile.recipes.values() if recipe.impact_share),
        *(profile.typing_noise if profile.typing_clips else ()),
        profile.test,
    )


def fetch(profile: Profile) -> list[str]:
    """Download and verify what the profile names, if it allows that. Returns notes on what is missing."""
    if profile.recognisers:
        require("words")
    mirror, notes = os.environ.get("TVF_MIRROR"), []
    named = [entry for entry in entries(profile) if entry in known_names()]
    list(download_all(select(named) if profile.download else [], mirror))
    for source in select([name for name in profile.baselines if name in known_names()]):
        try:
            if profile.download:
                download(source, mirror)
        except TvfError as error:
            notes.append(str(error))
        if location(source) is None:
            notes.append(
                f"{source.name} is left out, since its weights are not here; run: tvf data download {source.name}"
            )
    return notes
