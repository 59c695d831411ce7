"""Whose ratings count, and why the others' do not.

The rule of ITU-R BS.1534 is that a listener is left out who rates the hidden reference below 90 in more than
15% of the trials. We add one rule, because webMUSHRA's sliders start at 100: a listener who never moves one
would otherwise pass. The training trial plays no part.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from tvf.errors import PathError, TvfError
from tvf.listening.key import REFERENCE, Key
from tvf.listening.ratings import Rated, Session

LOWEST_REFERENCE, MOST_MISSES_PERCENT = 90, 15


def _key_for(session: Session, keys: Sequence[Key]) -> Key | None:
    """The test whose codes a session has."""
    codes = {rated.code for rated in session.places} - {REFERENCE}
    for key in keys:
        if any(codes & trial.stimuli.keys() for trial in (key.training, *key.trials.values())):
            for rated, place in session.places.items():
                if rated.trial in key.trials and rated.code not in key.trials[rated.trial].stimuli:
                    raise PathError(place, f"the key has no stimulus '{rated.code}' in {rated.trial}")
            return key
    return None


def _fault(session: Session, key: Key) -> str | None:
    """Why a session does not count."""
    wanted = [Rated(name, code) for name, trial in key.trials.items() for code in trial.stimuli]
    given = [session.ratings[rated] for rated in wanted if rated in session.ratings]
    if len(given) < len(wanted):
        return f"unfinished, with {len(given)} of {len(wanted)} ratings"
    misses = sum(session.ratings[Rated(name, REFERENCE)] < LOWEST_REFERENCE for name in key.trials)
    if 100 * misses > MOST_MISSES_PERCENT * len(key.trials):
        return f"rated the hidden reference below {LOWEST_REFERENCE} in {misses} of {len(key.trials)} trials"
    return f"gave every stimulus {given[0]:g}" if len(set(given)) == 1 else None


def _name(session: Session) -> str:
    """Listeners type their own codes, which end up in a terminal and in a spreadsheet, so only plain characters
    are kept. Intervals are taken over listeners, so one listener counts once, by their first finished
    session.
    """
    typed = unicodedata.normalize("NFKC", session.listener)
    return re.sub(r"[^\w .-]", "", typed).strip(" -")[:40] or re.sub(r"\W", "", session.uuid)


@dataclass(frozen=True, eq=False)
class Screened:
    """The ratings that count, and a line on each session that does not."""

    ratings: pd.DataFrame  # listener, test, clip, system, rating, and then a column for each metric
    left_out: list[str]


def screen(sessions: Sequence[Session], keys: Sequence[Key]) -> Screened:
    """Decode the sessions that count."""
    rows, left_out, finished = [], [], set()
    for session in sessions:
        name, key = _name(session), _key_for(session, keys)
        fault = _fault(session, key) if key else "its stimuli are not in the key, so it is of another test"
        if name.lower() in finished and not fault:
            fault = "a later session with the same listener code"
        if key and not (fault or "").startswith("unfinished"):
            finished.add(name.lower())
        if fault or not key:
            left_out.append(f"{name}: {fault}")
            continue
        for trial_id, trial in key.trials.items():
            for code, stimulus in trial.stimuli.items():
                where = {"listener": name, "test": key.test_id, "clip": trial.clip, "system": stimulus.system}
                rows.append(where | {"rating": session.ratings[Rated(trial_id, code)]} | stimulus.scores)
    if not rows:
        raise TvfError(
            f"no session counts; {'; '.join(left_out[:3])}" if left_out else "the results hold no ratings"
        )
    return Screened(pd.DataFrame(rows), left_out)
