"""Carrying out a plan of files, on several cores if there is enough work.

One bad file never stops the others, so each job ends in an `Outcome` and not in an exception.
"""

import os
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from tvf.errors import TvfError
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.media.jobs import Job, Plan
from tvf.models.weights import ModelName
from tvf.runtime.denoise import denoise
from tvf.runtime.denoise_file import Choices, Raw, denoise_file
from tvf.runtime.workers import FORKS, available_cores, in_workers


@dataclass(frozen=True)
class Outcome:
    """How one job went."""

    warnings: list[str] = field(default_factory=list)
    error: str = ""


def _attempt(work: Callable[..., list[str]], many: bool, job: Job) -> Outcome:
    try:
        notes = work(job.source, job.target)
    except TvfError as error:
        return Outcome(error=str(error))
    except Exception as error:
        if not many:
            raise
        cause = error.strerror if isinstance(error, OSError) else f"failed unexpectedly ({error!r})"
        return Outcome(error=f"{job.source}: {cause}")
    return Outcome([f"{job.source}: written as {job.target} ({job.note})"] * bool(job.note) + notes)


def _crashed(job: Job) -> Outcome:
    return Outcome(error=f"{job.source}: the process that was denoising it died")


# A worker is worth starting only if its share of the work takes longer than its start. We judge the work by
# the sizes of the files, and count a fixed cost for each.
BYTES_FOR_EACH_FILE = 200_000
BYTES_FOR_EACH_WORKER = 4_000_000 if FORKS else 40_000_000


def workers_for(jobs: list[Job]) -> int:
    """The number of processes to use when the user has not said."""
    work = BYTES_FOR_EACH_FILE * len(jobs)
    for job in jobs:
        with suppress(OSError):
            work += os.path.getsize(job.source)
    return max(min(available_cores(), work // BYTES_FOR_EACH_WORKER), 1)


def carry_out(
    plan: Plan, alpha: float, model: ModelName, raw: Raw | None, choices: Choices, workers: int = 0
) -> Generator[Outcome, None, None]:
    """The outcome of each job, as it finishes. With no number of `workers`, the amount of work decides."""
    workers = min(workers or workers_for(plan.jobs), len(plan.jobs))
    choices = replace(choices, quiet=workers > 1)
    work = partial(
        _attempt, partial(denoise_file, alpha=alpha, model=model, raw=raw, choices=choices), plan.many
    )
    if workers == 1:
        yield from map(work, plan.jobs)
        return
    # The kernels are compiled or loaded here once, and not in every worker.
    denoise(
        np.zeros(FRAME), SAMPLE_RATE, alpha=alpha, model=model, link=choices.link, limit_db=choices.limit_db
    )
    yield from in_workers(work, plan.jobs, workers, _crashed)
