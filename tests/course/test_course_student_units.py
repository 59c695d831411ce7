from tvf.course.student import MARK, blanked, hint_of


def test_student():
    assert blanked(f"x = 1\n{MARK}\ny = x + 1") == "x = 1\ny = ...  # your answer"
    assert blanked(f"def f():\n    {MARK}\n    return 1") == "def f():\n    return ...  # your answer"

    assert hint_of("n = 4\ncheck(total, n, 'count.', mistakes={5: 'One too many.'})") == "count."
