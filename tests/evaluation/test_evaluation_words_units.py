from tvf.evaluation.measures import error_rate


def test_words():
    assert error_rate("the cat sat down", "the cat sat down") == 0
    assert error_rate("the cat sat down", "a cat sat") == 50  # one word changed, and one missing
    assert error_rate("the cat", "") == error_rate("the cat", "the cat " + "and so on " * 9) == 100
