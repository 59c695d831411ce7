"""Running jobs in worker processes, so that a folder is done on every core.

Most of the time for a short file goes to Python, so threads would not help. The standard library's process
pool cannot stop a job that is running, and gives up on all jobs when one process dies. Here each worker has
one job at a time, so we know which job a dead worker had, and memory does not depend on the number of jobs.
"""

import math
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, Generic, TypeVar

from tqdm import tqdm

from tvf.stopping import signals_held, stop_on_signals

Task = TypeVar("Task")
Result = TypeVar("Result")


def available_cores() -> int:
    """The cores that this process may use, within a container's quota too."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # there is no such file, or no quota
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text(encoding="ascii").split())
        cores = min(cores, math.ceil(quota / period))
    return min(cores, 61) if sys.platform == "win32" else cores  # the most that Windows can wait for


# On Linux a worker is a fork, which starts at once with the kernels loaded. Other systems start a new
# interpreter, which takes about a second. A worker leaves Ctrl-C to its parent, and stops if the parent is
# killed.
FORKS = sys.platform == "linux"


def _stop_once(number: int, _: object) -> None:
    """A signal to the whole process group is followed by the parent's, which must not cut the clean-up short."""
    signal.signal(number, lambda *_: None)
    sys.exit(128 + number)


def _follow_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)


def _serve(work: Callable[[Any], Any], pipe: Any) -> None:
    stop_on_signals()
    signal.signal(signal.SIGTERM, _stop_once)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tqdm.set_lock(threading.RLock())  # a worker that died holding the shared lock would hang the others
    threading.Thread(target=_follow_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        while True:
            pipe.send(work(pipe.recv()))


class _Worker(Generic[Task]):
    """A process, and the task that it was last given."""

    task: Task

    def __init__(self, work: Callable[[Task], Any]) -> None:
        context: Any = multiprocessing.get_context("fork" if FORKS else "spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(work, theirs), daemon=True)
        self.process.start()
        theirs.close()

    def give(self, task: Task) -> None:
        self.task = task
        with suppress(ConnectionError):  # its death is noticed when we wait for the result
            self.pipe.send(task)


def _stop(workers: list[_Worker[Any]]) -> None:
    with signals_held():
        for worker in workers:
            worker.process.terminate()
        for worker in workers:
            worker.process.join(5)
            worker.process.kill()


def in_workers(
    work: Callable[[Task], Result], tasks: Iterable[Task], count: int, crashed: Callable[[Task], Result]
) -> Iterator[Result]:
    """The result of each task, as it finishes in one of `count` processes. Closing the iterator stops them.

    If a process dies, `crashed` gives the result of its task, and another process takes its place.
    """
    waiting, workers, idle = deque(tasks), list[_Worker[Task]](), list[_Worker[Task]]()
    busy: dict[Any, _Worker[Task]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                if not idle:
                    with signals_held():
                        workers.append(_Worker(work))
                    idle.append(workers[-1])
                worker = idle.pop()
                busy[worker.pipe] = worker
                worker.give(waiting.popleft())
            worker = busy.pop(wait(list(busy))[0])
            try:
                result = worker.pipe.recv()
                idle.append(worker)
            except (EOFError, ConnectionError):
                result = crashed(worker.task)
            yield result
    finally:
        _stop(workers)
