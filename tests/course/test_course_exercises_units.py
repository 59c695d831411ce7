import numpy as np

from tvf.course.exercises import NotYet, _call_text, _fault, check, check_function, check_property


def test_exercises():
    import pytest

    assert _fault(([1, 2], 3j), ([1, 2], 3j), 1e-6) is None
    assert _fault(([1, 2], 4), ([1, 2], 3), 1e-6) == "has 2 parts, and number 2 is 4, which is too high"
    assert _fault(np.array([3.0]), 3, 1e-6) is None
    assert _fault([1, np.nan], [1, 2], 1e-6) == "holds NaN or infinity"

    with pytest.raises(NotYet, match="is -6, which is too high. Use 20"):
        check(-6, -12, "a hint", mistakes={-6: "Use 20 log10."})
    with pytest.raises(NotYet, match=r"shape \(2,\)"):
        check([1, 2], 1, "a hint")

    assert _call_text(lambda x, gain: x, (np.ones(99), np.float32(0.1))) == "<lambda>(x, 0.1)"

    slips = {"That is the square.": lambda x: x**2}
    check_function(lambda x: x + x, lambda x: 2 * x, [(2,), (3,)], "a hint", mistakes=slips)
    with pytest.raises(NotYet, match=r"\(3\) is 9, which is too high. That is the square"):
        check_function(lambda x: x * x, lambda x: 2 * x, [(2,), (3,)], "a hint", mistakes=slips)
    check_function(
        lambda x: -(x**0.5), lambda x: x, [(4,), (9,)], "any root", seen_as=lambda root, x: root**2
    )

    rules = {"the result is not above x": lambda result, x: result > x}
    check_property(lambda x: x + 1, rules, [(0,), (-5,)], "a hint")
    with pytest.raises(NotYet, match=r"\(-5\), the result is not above x"):
        check_property(lambda x: 2 * x, rules, [(1,), (-5,)], "a hint")
    with pytest.raises(NotYet, match="cannot be used"):
        check_property(lambda x: str(x), rules, [(1,)], "a hint")
