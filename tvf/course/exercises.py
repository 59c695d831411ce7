"""Checks that tell a student what is wrong, and never what the answer is.

Each prints "Correct." or fails with one line. An error inside the student's own function keeps its traceback, in
which IPython leaves out the frames that set `__tracebackhide__`.
"""

import copy
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, repeat
from typing import Any

import numpy as np

# A sealed check imports all of these over the student's names, so no other name may be among them.
__all__ = ["NotYet", "check", "check_function", "check_property"]


class NotYet(AssertionError):
    """The answer to an exercise is missing or wrong."""

    def _render_traceback_(self) -> list[str]:
        return [f"Not yet. {self}"]


def _numbers(value: Any) -> np.ndarray:
    """An answer may be a list, an array or a tensor, real or complex."""
    if hasattr(value, "detach"):
        value = value.detach().resolve_conj().resolve_neg().numpy()
    elif isinstance(value, list | tuple):
        value = [_numbers(part) for part in value]
    return np.asarray(value, dtype=complex if np.iscomplexobj(value) else float)


def _fault(answer: Any, expected: Any, within: float) -> str | None:
    """What is wrong with an answer, as the end of a sentence, or None. A tuple is compared part by part."""
    if isinstance(expected, tuple):
        parts = list(answer) if np.iterable(answer) else []
        if len(parts) != len(expected):
            return f"should have {len(expected)} parts"
        for number, pair in enumerate(zip(parts, expected), 1):
            if fault := _fault(*pair, within):
                return f"has {len(expected)} parts, and number {number} {fault}"
        return None
    try:
        ours = _numbers(answer)
    except (TypeError, ValueError, RuntimeError):
        return f"should be made of numbers, but it is a {type(answer).__name__}"
    wanted = _numbers(expected)
    if ours.size == 1 and not wanted.ndim:
        ours = ours.reshape(())
    if ours.shape != wanted.shape:
        return f"has shape {ours.shape}, but should have shape {wanted.shape}"
    if np.allclose(ours, wanted, rtol=0, atol=within):
        return None
    if not np.isfinite(ours).all():
        return "holds NaN or infinity"
    if ours.ndim or np.iscomplexobj(ours - wanted):
        return f"is off by as much as {np.abs(ours - wanted).max():.3g}"
    return f"is {ours:.6g}, which is too {'high' if ours > wanted else 'low'}"


def _attempted(answer: Any, hint: str) -> None:
    if answer is ... or answer is None:
        raise NotYet(f"Replace the ... with your answer. Hint: {hint}")


def check(
    answer: Any, expected: Any, hint: str, within: float = 1e-6, mistakes: dict[float, str] | None = None
) -> None:
    """Compare an answer with the expected number or array. `mistakes` explains well-known wrong numbers."""
    _attempted(answer, hint)
    if fault := _fault(answer, expected, within):
        known = (why for wrong, why in (mistakes or {}).items() if not _fault(answer, wrong, within))
        raise NotYet(f"The answer {fault}. {next(known, f'Hint: {hint}')}")
    print("Correct.")


def _call_text(function: Callable, case: tuple) -> str:
    """A call as text, with large arguments given by their names."""

    def brief(name: str, value: Any) -> str:
        if hasattr(value, "shape"):
            value = np.round(_numbers(value), 4).tolist() if np.prod(value.shape) < 7 else name
        return getattr(value, "__name__", str(value) if len(str(value)) < 70 else name)

    names = chain(inspect.signature(function).parameters, repeat("..."))
    return f"{getattr(function, '__name__', 'your function')}({', '.join(map(brief, names, case))})"


def _result_of(function: Callable, case: tuple, hint: str) -> tuple[Any, str]:
    """The result of one call, and the call as text. The function gets copies, so it may change them."""
    __tracebackhide__ = True
    _attempted(function, hint)
    call = _call_text(function, case)
    try:
        result = function(*copy.deepcopy(case))
    except Exception as error:
        error.add_note(f"The check called {call}.")
        raise
    if result is None:
        raise NotYet(f"{call} returns nothing. Is a `return` missing, or never reached?")
    _attempted(result, hint)
    return result, call


@contextmanager
def _using(result: Any, call: str, hint: str) -> Iterator[None]:
    """An error in using a result is only a wrong answer."""
    try:
        yield
    except NotYet:
        raise
    except Exception as error:
        size = f" of length {len(result)}" if isinstance(result, list | tuple) else ""
        size = f" of shape {tuple(result.shape)}" if hasattr(result, "shape") else size
        raise NotYet(
            f"The {type(result).__name__}{size} from {call} cannot be used ({error}). "
            f"Does it have the form that is asked for? Hint: {hint}"
        ) from None


def check_function(
    function: Callable,
    expected: Callable,
    cases: Sequence[tuple],
    hint: str,
    within: float = 1e-6,
    seen_as: Callable | None = None,
    mistakes: dict[str, Callable] | None = None,
) -> None:
    """Compare `function(*case)` with `expected(*case)`, for every case.

    Where many results are right, `seen_as(result, *case)` turns the result into what matters, such as the sound
    that comes out. `mistakes` maps an explanation to a function that makes the mistake, in the form of `expected`.
    """
    __tracebackhide__ = True
    for case in cases:
        wanted = expected(*case)
        result, call = _result_of(function, case, hint)
        subject = f"The result of {call}"
        if seen_as:
            subject = f"When the result of {call} is put to use, the outcome"
            with _using(result, call, hint):
                result = seen_as(result, *case)
        if fault := _fault(result, wanted, within):
            known = (why for why, slip in (mistakes or {}).items() if not _fault(result, slip(*case), within))
            raise NotYet(f"{subject} {fault}. {next(known, f'Hint: {hint}')}")
    print("Correct.")


def check_property(function: Callable, rules: dict[str, Callable], cases: Sequence[tuple], hint: str) -> None:
    """Require `rule(function(*case), *case)` for every case and rule. `rules` maps a complaint to its rule."""
    __tracebackhide__ = True
    for case in cases:
        result, call = _result_of(function, case, hint)
        with _using(result, call, hint):
            for complaint, rule in rules.items():
                if not rule(result, *case):
                    raise NotYet(f"With {call}, {complaint}. Hint: {hint}")
    print("Correct.")
