from tvf.course.site import _markdown, bibliography_page


def test_bibliography():
    assert _markdown(r"V{\"a}lim{\"a}ki on {IIR}, 1--6") == "Välimäki on IIR, 1–6"
    assert _markdown(r"See \href{https://example.org/~a}{this}.") == "See [this](https://example.org/~a)."

    print(bibliography_page().split("\n## ")[1])
