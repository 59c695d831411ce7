from pathlib import Path

from tvf.course.site import addresses, broken_links


def test_links():
    assert addresses('<a class="x" href="b.html#c">b</a> <img src="data:,">') == {("a", "b.html#c")}

    from tempfile import TemporaryDirectory

    with TemporaryDirectory() as folder:
        Path(folder, "a.html").write_text(
            '<h1 id="top"></h1> <a href="#top"></a> <a href="https://example.org"></a>'
            '<a href="a.html#end"></a> <a href="b.html"></a> <script src="//example.org/c.js"></script>',
            encoding="utf-8",
        )
        assert list(broken_links(Path(folder))) == [
            "a.html links to a.html#end, which does not exist",
            "a.html links to b.html, which does not exist",
            "a.html loads //example.org/c.js from elsewhere",
        ]
