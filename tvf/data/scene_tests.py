"""The test with two ears, and its validation set. The order of the random draws defines the committed scores."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tvf.data.heads import Head, in_some_room, read_head
from tvf.data.pools import rms
from tvf.data.scenes import from_all_round, under
from tvf.data.testsets import SPEECH_RATE, Item, at_usual_level, stored_item, unseen_clips, utterances
from tvf.files import file_digest, key_of
from tvf.media.reading import read_mono

SCENES = {  # in each of which the talker is in front
    "babble": "Six other talkers",
    "talker": "One talker at the side",
    "around": "Noise from all round",
    "aside": "Noise from one side",
}
SCENE_SNRS_DB = (-5, 0, 0, 5)


def _placed(entry: str, rng: np.random.Generator) -> tuple[Head, Head]:
    """A head in a room, and its direct sound alone. A head that was measured in no room gets a simulated one."""
    head = read_head(entry, SPEECH_RATE)
    if head.responses.shape[-1] < SPEECH_RATE // 10:
        return in_some_room(head, rng), head
    return head, replace(head, responses=head.responses[..., : SPEECH_RATE // 200])


def scene_items(speech: Sequence[str], noise: Sequence[str], head: str, count: int, seed: int) -> list[Item]:
    """Seeded scenes at 16 kHz, named like `007_babble_+5`. The reference is the talker's direct sound."""
    rng = np.random.default_rng([seed, 4])
    clips = unseen_clips(speech, "speech")
    speakers = {clip.path: clip.group for clip in clips}
    spoken = utterances(clips, max(count, 40), rng)
    voices = {path: at_usual_level(read_mono(path, rate=SPEECH_RATE)) / 2 for path in spoken}
    noises = {clip.path: read_mono(clip.path, rate=SPEECH_RATE) for clip in unseen_clips(noise, "noise")}
    origin = key_of([*map(file_digest, [*voices, *noises])], read_head(head, SPEECH_RATE).key, seed, count)
    items = []
    for number, index in enumerate(rng.permutation(count)):
        turn, kind = divmod(number, len(SCENES))
        scene = list(SCENES)[kind]
        snr_db = SCENE_SNRS_DB[turn % len(SCENE_SNRS_DB)]
        room, direct = _placed(head, rng)
        voice = voices[spoken[index]]
        side = rng.choice([-1, 1]) * rng.uniform(45, 90)
        if scene in ("babble", "talker"):
            azimuths = [-90, -60, -30, 30, 60, 90] if scene == "babble" else [side]
            others = [voices[path] for path in voices if speakers[path] != speakers[spoken[index]]]
            others = others or list(voices.values())  # the sample has one speaker to spare
            chosen = (others[n] for n in np.resize(rng.permutation(len(others)), len(azimuths)))
            rivals = [np.resize(np.roll(other, rng.integers(len(other))), len(voice)) for other in chosen]
            rest = room.hears(np.array(rivals), azimuths)
        else:
            whole = list(noises.values())[rng.integers(len(noises))]
            excerpt = np.resize(np.roll(whole, rng.integers(len(whole))), len(voice))
            rest = from_all_round(room, excerpt, np.linspace(-90, 90, 12) if scene == "around" else [side])
        front = [rng.uniform(-10, 10)]
        heard, clean = (each.hears(voice[None], front) for each in (room, direct))
        gain = rms(voice) / rms(heard.ravel())
        noisy = heard + under(rest, heard, snr_db)
        name = f"{number:03}_{scene}_{snr_db:+g}"
        items.append(stored_item(name, origin, gain * clean.T, gain * noisy.T, SPEECH_RATE))
    return items


def lone_items(speech: Sequence[str], head: str, count: int, seed: int) -> list[Item]:
    """One talker and nothing else, from the left round to the right, named like `007_alone_-60`."""
    rng = np.random.default_rng([seed, 5])
    spoken = utterances(unseen_clips(speech, "speech"), count, rng)
    origin = key_of([*map(file_digest, spoken)], read_head(head, SPEECH_RATE).key, seed)
    items = []
    for number, (path, azimuth) in enumerate(zip(spoken, np.linspace(90, -90, count))):
        voice = at_usual_level(read_mono(path, rate=SPEECH_RATE))
        heard = under(_placed(head, rng)[0].hears(voice[None], [azimuth]), voice, 0).T
        items.append(stored_item(f"{number:03}_alone_{azimuth:+.0f}", origin, heard, heard, SPEECH_RATE))
    return items
