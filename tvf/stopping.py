"""Making sure that Ctrl-C and SIGTERM always stop the work.

Python turns a signal into an exception in whatever Python code runs next. If that code is a callback from C,
such as the one through which FFmpeg and libsndfile read a file, the exception has nowhere to go. It is
dropped, and the library takes the failed read for the end of the file.
"""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

SIGNALS = (signal.SIGINT, signal.SIGTERM)
Item = TypeVar("Item")
_dropped: list[BaseException] = []  # requests to stop that Python could not raise


@contextmanager
def signals_held() -> Iterator[None]:
    """Delay Ctrl-C and SIGTERM until the end of a short block.

    So we hold signals back while a library may call us, and deliver them when it returns. Only the main
    thread runs signal handlers, so other threads need nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    arrived: list[int] = []
    handlers = {number: handler for number in SIGNALS if callable(handler := signal.getsignal(number))}
    try:
        for number in handlers:
            signal.signal(number, lambda number, _: arrived.append(number))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for each in arrived:
            signal.raise_signal(each)
        if _dropped:
            raise _dropped.pop()


def uninterrupted(items: Iterator[Item]) -> Iterator[Item]:
    """The same items, with signals delivered only between one and the next."""
    while True:
        with signals_held():
            try:
                item = next(items)
            except StopIteration:
                return
        yield item


def _repeat_signal() -> None:
    """Other people's callbacks and destructors can drop a signal too, for example while numba loads its cache.
    Python reports each such exception to a hook. A command keeps the exception, and raises it at the end of
    the next held block or a moment later, whichever comes first.
    """
    if _dropped:
        _thread.interrupt_main(signal.SIGTERM if isinstance(_dropped.pop(), SystemExit) else signal.SIGINT)


def _keep_dropped(unraisable: Any) -> None:
    if isinstance(unraisable.exc_value, KeyboardInterrupt | SystemExit):
        _dropped[:] = [unraisable.exc_value]
        threading.Timer(0.1, _repeat_signal).start()
    else:
        sys.__unraisablehook__(unraisable)


def stop_on_signals() -> None:
    """Make SIGTERM unwind the program as Ctrl-C does, so that no partial file stays, and lose neither."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    sys.unraisablehook = _keep_dropped
