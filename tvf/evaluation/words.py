"""How many words a speech recogniser hears differently in a denoiser's output than in the clean speech.

Denoising can harm a transcript even when it improves the sound, because a recogniser has learnt to cope with
noise and not with a denoiser's distortions. A word error rate shows that. It is also our one measure of
intelligibility that no training loss resembles.

The usual word error rate compares a transcript with what was really said. Ours compares it with the
recogniser's own transcript of the clean file, so any folder of pairs can be scored, and clean speech always
scores 0. That is why it is called `wer_vs_clean`. Lower is better.
"""

import errno
import re
import warnings
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from tvf.errors import TvfError
from tvf.evaluation.measures import Listeners, Measure
from tvf.evaluation.metric_list import word_column
from tvf.evaluation.metrics import WIDEBAND, wideband
from tvf.files import file_digest, key_of


@cache
def recogniser(name: str) -> Any:
    """A `transformers` pipeline from 16 kHz audio to text.

    A recogniser is a name on the Hugging Face hub, or a folder that holds a copy. Only safetensors weights
    are loaded, and no code that comes with them is run. If loading fails, we raise an `OSError`, which stops
    the scoring; a `TvfError` would be stored as a fault of each file.
    """
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    try:
        return transformers.pipeline(
            "automatic-speech-recognition", name, device="cpu", model_kwargs={"use_safetensors": True}
        )
    except (OSError, ValueError) as error:
        cause = f"cannot be loaded as a recogniser, from here or the Hugging Face hub ({str(error).splitlines()[0]})"
        raise OSError(errno.ENOENT, cause, name) from error


# Whisper writes its text one token at a time, and on noise it can repeat itself without end. So we take its
# likeliest token at each step, tell it that the speech is English, and stop it after more tokens than anyone
# could speak. It hears 30 seconds at most, which is as long as a piece of a long file can be.
TOKENS_PER_SECOND = 10


def transcript(audio: np.ndarray, name: str) -> str:
    """The words that a recogniser hears in 48 kHz audio, in lower case and without punctuation."""
    listen, sound, options = recogniser(name), wideband(audio).astype(np.float32), dict[str, Any]()
    if listen.model.config.is_encoder_decoder:
        options = {"num_beams": 1, "max_new_tokens": 8 + TOKENS_PER_SECOND * len(sound) // WIDEBAND}
        options |= (
            {"language": "en"} if getattr(listen.model.generation_config, "is_multilingual", False) else {}
        )
    with warnings.catch_warnings(action="ignore"):
        text = listen(sound, **options)["text"]
    return " ".join(re.findall(r"\w+(?:'\w+)*", text.lower().replace("’", "'")))


def error_rate(reference: str, heard: str) -> float:
    """The wrong words of `heard`, as a percentage of those of `reference`.

    A word is wrong if it is changed, missing or added. Added words could take the rate of one file far past
    100%, and that file would then decide the mean, so each file counts for 100% at most.
    """
    import jiwer

    if not reference:
        raise TvfError("the recogniser hears no words in the clean speech")
    return 100 * min(jiwer.wer(reference, heard), 1)


def _scores(name: str, clean: np.ndarray, outputs: list[np.ndarray]) -> list[dict[str, float]]:
    """A score's column is named after its recogniser. For a folder, the name also has a digest of the weights,
    so that a stored score is never taken for that of other weights.
    """
    reference = transcript(clean, name)
    return [{"wer_vs_clean": error_rate(reference, transcript(output, name))} for output in outputs]


def _label(name: str) -> str:
    weights = sorted(Path(name).glob("*.safetensors")) if Path(name).is_dir() else []
    return f"{Path(name).resolve().name}-{key_of([*map(file_digest, weights)])[:6]}" if weights else name


def word_measures(listeners: Listeners) -> list[Measure]:
    """The word error rate of each recogniser."""
    return [
        Measure((word_column(_label(name)),), partial(_scores, name), shared=True)
        for name in listeners.recognisers
    ]
