import re
from pathlib import Path

import nbformat
import numpy as np
import pytest
from course_support import execute

from tvf.course.exercises import NotYet, check, check_function, check_property
from tvf.course.hidden_checks import SEALED, check_exercise, seal
from tvf.course.student import CHECK_IMPORT


@pytest.mark.parametrize(("answer", "expected"), [(([1, 2], 3j), ([1, 2], 3j)), (np.array([3.0]), 3)])
def test_a_right_answer_may_come_in_any_form(answer, expected, capsys):
    check(answer, expected, "a hint")
    assert capsys.readouterr().out == "Correct.\n"


@pytest.mark.parametrize(
    ("answer", "expected", "complaint"),
    [
        (..., 1, "Replace the ... with your answer. Hint: a hint"),
        (([1, 2], 4), ([1, 2], 3), "has 2 parts, and number 2 is 4, which is too high"),
        (1, (1, 2), "should have 2 parts"),
        ([1, np.nan], [1, 2], "holds NaN or infinity"),
        ([1, 2], 1, "has shape (2,)"),
        ("one", 1, "should be made of numbers"),
        (-6, -12, "is -6, which is too high. Use 20"),
    ],
)
def test_a_wrong_answer_is_told_what_is_wrong(answer, expected, complaint):
    with pytest.raises(NotYet, match=re.escape(complaint)):
        check(answer, expected, "a hint", mistakes={-6: "Use 20 log10."})


def test_a_function_is_compared_on_every_case_by_its_result_or_its_effect():
    slips = {"That is the square.": lambda x: x**2}
    check_function(lambda x: x + x, lambda x: 2 * x, [(2,), (3,)], "a hint", mistakes=slips)
    with pytest.raises(NotYet, match=r"\(3\) is 9, which is too high. That is the square"):
        check_function(lambda x: x * x, lambda x: 2 * x, [(2,), (3,)], "a hint", mistakes=slips)
    check_function(lambda x: -(x**0.5), lambda x: x, [(4,), (9,)], "a root", seen_as=lambda root, x: root**2)
    with pytest.raises(NotYet, match=r"<lambda>\(x, 0.1\) returns nothing"):
        check_function(lambda x, gain: None, np.multiply, [(np.ones(99), np.float32(0.1))], "a hint")


def test_a_result_must_obey_every_rule():
    rules = {"the result is not above x": lambda result, x: result > x}
    check_property(lambda x: x + 1, rules, [(0,), (-5,)], "a hint")
    with pytest.raises(NotYet, match=r"\(-5\), the result is not above x"):
        check_property(lambda x: 2 * x, rules, [(1,), (-5,)], "a hint")
    with pytest.raises(NotYet, match="cannot be used"):
        check_property(lambda x: str(x), rules, [(1,)], "a hint")


def test_a_sealed_check_reads_the_students_names_and_replaces_none(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"check_exercise": check_exercise}
    with pytest.raises(NotYet, match=SEALED):
        exec("check_exercise('sums', 1)", names)
    seal({"sums": [f"{CHECK_IMPORT}\nsecret = 4\ncheck(chain, secret, 'count.')"]}, Path())
    with pytest.raises(NotYet, match="'chain' is not defined. Run the cells above"):
        exec("check_exercise('sums', 1)", names)
    exec("chain = 2 + 2; check_exercise('sums', 1)", names)
    assert "secret" not in names and b"secret" not in Path(SEALED).read_bytes()


def test_an_error_in_an_answer_shows_the_students_frames_and_none_of_the_checkers(tmp_path):
    checks = ["check_function(halve, abs, [(3,)], 'divide.')", "check_property(halve, {}, [(3,)], 'divide.')"]
    seal({"sums": [f"{CHECK_IMPORT}\n{source}" for source in checks]}, tmp_path)
    answer = "from tvf.course.hidden_checks import check_exercise\ndef halve(x):\n    return x / tow"
    calls = [
        nbformat.v4.new_code_cell(
            f"check_exercise('sums', {number})", metadata={"tags": ["raises-exception"]}
        )
        for number in (1, 2)
    ]
    for cell in execute([answer, *calls], tmp_path)[1:]:
        shown = re.sub(r"\x1b\[[\d;]*m", "", "\n".join(cell.outputs[0].traceback))
        assert "return x / tow" in shown and "The check called halve(3)." in shown
        assert shown.count("Cell In") == 2 and "File " not in shown
