"""Make the embedded sample again: `python scripts/make_sample.py FOLDER`, with the `sample` extra installed.

Its speech is our own sentences, read by three Piper text-to-speech voices, which vary a little from run to run.
The test clips have other sentences and noise seeds than the training clips, but the same voices, so scores on
them say nothing about real speech.
"""

import sys
from pathlib import Path

import numpy as np
import soundfile
import soxr
from huggingface_hub import hf_hub_download
from piper import PiperVoice
from tqdm import tqdm

from tvf.data.mixing import SPEECH_DBFS, at_snr
from tvf.data.pools import rms
from tvf.data.synthesis import NOISES, synthesised_noise
from tvf.filters.bands import SAMPLE_RATE

# Three voices give the controller more than one pitch and accent to learn from.
VOICES = {"ljspeech": "en_US-ljspeech-medium", "john": "en_US-john-medium", "cori": "en_GB-cori-high"}

# Each voice reads every third sentence, and its last two are kept for the test.
SENTENCES = """\
The kettle clicked off just as the phone began to ring.
Six yellow buses waited outside the old station.
Please leave the spare key under the blue flowerpot.
A cold wind pushed the fog across the harbour.
She measured the shelf twice and still cut it short.
My neighbour grows tomatoes on a narrow balcony.
We missed the ferry, so we shared a bag of chips.
The judge asked for a glass of fresh water.
Thick moss covers the north side of the garden wall.
He hums a cheerful tune while washing the dishes.
Which of these paths leads back to the village?
The children chased a paper kite along the beach.
Bring a warm jacket if you plan to stay out late.
Our train was delayed by sheep on the line.
The baker opens her shop an hour before sunrise.
Five small boats drifted slowly past the bridge.
I found your glasses behind the sofa cushions.
Thunder rolled over the hills all afternoon.
The museum keeps its oldest maps in a dark room.
Could you say that again, a little more slowly?
A fox crossed the road and vanished into the hedge.
They painted the kitchen a soft shade of green.
The choir meets on Thursdays in the school hall.
This zip has been stuck since last winter.
Fresh snow made the whole street strangely quiet.
Her brother repairs clocks and music boxes.
Turn left at the church and follow the river.
The soup needs more pepper and a pinch of salt.
Nobody noticed the cat asleep in the laundry.
We usually walk home through the orchard.
The lift is broken, so you must take the stairs.
A single lamp was shining in the top window.
He keeps his stamps in a shallow wooden drawer.
The market sells cheese, honey and smoked fish.
Eight swans landed on the lake this morning.
You can borrow my bicycle until the weekend.
The pilot thanked us for our patience.
Heavy rain washed the chalk off the pavement.
She wrote the address on the back of a ticket.
Both teams played well in the second half.
That cupboard smells of coffee and cinnamon.
The library closes early on the first of May.
It is hard to follow a voice in a noisy street.
Each small filter shapes one part of the sound.
Listen for the pauses between these words.
The quiet sounds of speech are easily lost.
Turn the knob until the noise is gone.
A good listener asks you to speak clearly, not loudly.
""".splitlines()

# Each test clip has a noise of its own, at the signal-to-noise ratio given here in dB.
TEST_PAIRS = (("traffic", 2.5), ("fan", 7.5), ("rain", 5.0), ("wind", 2.5), ("clatter", 7.5), ("engine", 5.0))


def _spoken(voice: str, sentences: list[str]) -> list[np.ndarray]:
    locale, name, quality = voice.split("-")
    remote = f"en/{locale}/{name}/{quality}/{voice}.onnx"
    model, config = (hf_hub_download("rhasspy/piper-voices", remote + end) for end in ("", ".json"))
    speaker = PiperVoice.load(model, config)
    speech = [
        np.concatenate([chunk.audio_float_array for chunk in speaker.synthesize(text)])
        for text in tqdm(sentences, desc=name)
    ]
    return [soxr.resample(x, speaker.config.sample_rate, SAMPLE_RATE) / rms(x) for x in speech]


def make_sample(folder: Path) -> None:
    """Write `speech`, `noise` and `test` under a folder.

    Training clips are stored as Ogg, to keep the package small. Test pairs are FLAC, so that noisy minus
    clean is still the noise.
    """

    def write(name: str, audio: np.ndarray) -> None:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / name, audio * 10 ** (SPEECH_DBFS / 20), SAMPLE_RATE)

    for kind in NOISES:
        write(f"noise/{kind}.ogg", synthesised_noise(kind, 8, seed=0))
    for v, (name, voice) in enumerate(VOICES.items()):
        *training, first, second = _spoken(voice, SENTENCES[v::3])
        for number, speech in enumerate(training):
            write(f"speech/{name}/{number:02}.ogg", speech)
        for number, speech in ((v, first), (v + 3, second)):
            (kind, snr_db), clean = TEST_PAIRS[number], np.pad(speech, (SAMPLE_RATE // 2, SAMPLE_RATE // 5))
            noise = synthesised_noise(kind, len(clean) / SAMPLE_RATE + 1, seed=1)[: len(clean)]
            write(f"test/clean/{number}_{kind}.flac", clean)
            write(f"test/noisy/{number}_{kind}.flac", at_snr(clean, noise, snr_db))


if __name__ == "__main__":
    make_sample(Path(sys.argv[1]))
