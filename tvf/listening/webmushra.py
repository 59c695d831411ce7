"""The pages of the test, in webMUSHRA's YAML.

The pages are a welcome, a volume control, a training trial, the trials in a random order, and a last page
that sends the ratings. webMUSHRA adds the hidden reference to each trial, and shuffles the stimuli for each
listener.
"""

from typing import Any

import yaml

from tvf.listening.key import REFERENCE, Key, Trial

TRAINING = "training"
WELCOME = (
    "You will hear several versions of short recordings of speech, and rate each version against a clean "
    "reference. Please wear headphones in a quiet room. <b>Turn your volume down before you go on.</b> "
    "Stop at any time if a sound is uncomfortable."
)
VOLUME = (
    "This is the loudest sound in the test. Play it, and raise the volume slowly until it is comfortable. "
    "Then leave the volume as it is for the whole test."
)
TASK = (
    "Rate the overall quality of each version against the reference. Take into account both the background "
    "noise and any damage to the speech. One version is the reference itself, and should get 100."
)


def _trial_page(trial_id: str, trial: Trial, name: str, content: str) -> dict[str, Any]:
    files = {code: stimulus.file for code, stimulus in trial.stimuli.items()}
    return {
        "type": "mushra",
        "id": trial_id,
        "name": name,
        "content": content,
        "showWaveform": True,
        "enableLooping": True,
        "randomize": True,
        "showConditionNames": False,
        "createAnchor35": False,  # ours is among the stimuli, matched in loudness and amplified like the rest
        "createAnchor70": False,
        "reference": files.pop(REFERENCE),
        "stimuli": dict(sorted(files.items())),
    }


class _Indenting(yaml.SafeDumper):
    """webMUSHRA's YAML reader is an old one. It needs each list indented under its key, and a list within a list
    begun on a line of its own.
    """

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)


def configuration(key: Key, loudest: str) -> str:
    """The YAML of a test. `loudest` is the file that the volume page plays."""
    trials = [_trial_page(trial_id, trial, "Trial", TASK) for trial_id, trial in key.trials.items()]
    pages = [
        {"type": "generic", "id": "welcome", "name": "Welcome", "content": WELCOME},
        {
            "type": "volume",
            "id": "volume",
            "name": "Volume",
            "content": VOLUME,
            "stimulus": loudest,
            "defaultVolume": 0.2,
        },
        _trial_page(
            TRAINING, key.training, "Practice", f"This trial is for practice, and does not count. {TASK}"
        ),
        ["random", *trials],
        {
            "type": "finish",
            "name": "Thank you",
            "content": "Enter the code that the experimenter gave you, not your name, and send your ratings.",
            "popupContent": "You may now close this page.",
            "showResults": False,
            "writeResults": True,
            "questionnaire": [{"type": "text", "label": "Listener code", "name": "listener"}],
        },
    ]
    test = {
        "testname": "Listening test",
        "testId": key.test_id,
        "bufferSize": 2048,
        "stopOnErrors": True,
        "showButtonPreviousPage": True,
        "remoteService": "service/write.php",
        "pages": pages,
    }
    text = yaml.dump(test, Dumper=_Indenting, sort_keys=False, width=1_000)
    return text.replace("  - - random\n", "  -\n    - random\n")
