"""Checks that tell a student what is wrong, and never what the answer is.

| Check | For an exercise that asks for |
|---|---|
| `check` | a number or an array |
| `check_function` | a function whose result, or whose effect, is known |
| `check_property` | a function with many right results, which all obey some rules |

Each prints "Correct." or fails with one line and no traceback. The line says whether the answer is missing,
of the wrong shape, too high or too low, and recognises the usual slips.
"""

import copy
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, repeat
from typing import Any

import numpy as np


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
    """What is wrong with an answer, as the end of a sentence, or None.

    `_fault` puts the difference between two results into words. A tuple of results is compared part by part.
    """
    if isinstance(expected, tuple):
        if not np.iterable(answer) or len(answer := list(answer)) != len(expected):
            return f"should have {len(expected)} parts"
        faults = (_fault(*pair, within) for pair in zip(answer, expected))
        return next(
            (
                f"has {len(expected)} parts, and number {n} {fault}"
                for n, fault in enumerate(faults, 1)
                if fault
            ),
            None,
        )
    try:
        ours, wanted = _numbers(answer), _numbers(expected)
    except (TypeError, ValueError, RuntimeError):
        return f"should be made of numbers, but it is a {type(answer).__name__}"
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
    """A function is tried on several cases, each a tuple of arguments. It gets copies, so it may change them. A
    failure names the call, with large arguments given by their name.
    """

    def brief(name: str, value: Any) -> str:
        if hasattr(value, "shape"):
            value = np.round(_numbers(value), 4).tolist() if np.prod(value.shape) < 7 else name
        return getattr(value, "__name__", text if len(text := str(value)) < 70 else name)

    names = chain(inspect.signature(function).parameters, repeat("..."))
    return f"{getattr(function, '__name__', 'your function')}({', '.join(map(brief, names, case))})"


@contextmanager
def _trying(function: Callable, case: tuple, hint: str) -> Iterator[tuple[Any, str]]:
    """The result of one call, and the call as text.

    An error inside the student's own function keeps its traceback, which is what they need to mend it. An
    error in *using* the result is only a wrong answer.
    """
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
    try:
        yield result, call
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
    """Compare `function(*case)`, or `seen_as(its result, *case)`, with `expected(*case)`, for every case.

    `mistakes` maps an explanation to a function that makes the mistake, in the form of `expected`.

    Often many results are right: six coefficients can be scaled, and still be the same filter. `seen_as`
    turns the result into what matters, such as the sound that comes out, and that is compared.
    """
    for case in cases:
        wanted = expected(*case)
        with _trying(function, case, hint) as (result, call):
            seen = seen_as(result, *case) if seen_as else result
        if fault := _fault(seen, wanted, within):
            known = (why for why, slip in (mistakes or {}).items() if not _fault(seen, slip(*case), within))
            subject = (
                f"When the result of {call} is put to use, the outcome"
                if seen_as
                else f"The result of {call}"
            )
            raise NotYet(f"{subject} {fault}. {next(known, f'Hint: {hint}')}")
    print("Correct.")


def check_property(function: Callable, rules: dict[str, Callable], cases: Sequence[tuple], hint: str) -> None:
    """Require `rule(function(*case), *case)` for every case and rule. `rules` maps a complaint to its rule.

    Where there is no one value to compare with, the result must obey rules. Each rule comes with the
    complaint to make when it is broken.
    """
    for case in cases:
        with _trying(function, case, hint) as (result, call):
            for complaint, rule in rules.items():
                if not rule(result, *case):
                    raise NotYet(f"With {call}, {complaint}. Hint: {hint}")
    print("Correct.")
