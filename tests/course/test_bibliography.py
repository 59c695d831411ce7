import re
import runpy
import shutil
import subprocess
from types import SimpleNamespace

import pytest
from pybtex.database import parse_file
from support import ROOT

from tvf.errors import TvfError

script = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts/write_bibliography.py")))
ENTRY = r"""@article{le-maitre-2001,
  author = {Le Ma{\^i}tre, A. B. and van Dam, C.-D. and Poe, Jr, E.},
  title = {Why {IIR}?},
  journal = {Filters},
  volume = {3},
  number = {2},
  pages = {1--6},
  year = {2001},
  url = {https://example.org/~a--b},
  annote = {See \href{https://example.org/~c}{the code}.},
}"""


def page_of(text, folder):
    (path := folder / "references.bib").write_text(text, encoding="utf-8")
    return script.page(path)


def test_the_page_is_what_the_bibtex_file_gives():
    assert script.PAGE.read_text(encoding="utf-8") == script.page(), "run: make export"
    assert not re.findall(r".*[\\{}].*", script.page()), "LaTeX is left on the page"


def test_an_entry_is_laid_out_in_markdown(tmp_path):
    assert page_of(ENTRY, tmp_path).removeprefix(script.INTRODUCTION) == (
        "\n## Le Maitre 2001\n\nA. B. Le Maître, C.-D. van Dam and E. Poe Jr. "
        "[Why IIR?](https://example.org/~a--b) *Filters* 3(2), 1–6. See [the code](https://example.org/~c).\n"
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (ENTRY.replace("{2001}", "{2002}"), "the key le-maitre-2001 must be le-maitre-2002"),
        (ENTRY.replace("author", "editor"), "le-maitre-2001 has no author"),
        (ENTRY.replace("journal", "jornal"), "le-maitre-2001 has no venue"),
        (ENTRY.replace("{Filters},", "{Filters}"), "line 5"),
        (ENTRY + ENTRY, "repeated .* le-maitre-2001"),
        ("", "no BibTeX entry"),
    ],
    ids=["key", "author", "venue", "comma", "duplicate", "empty"],
)
def test_a_faulty_entry_is_refused_with_its_cause(text, cause, tmp_path):
    with pytest.raises(TvfError, match=f"references.bib: .*{cause}"):
        page_of(text, tmp_path)


@pytest.mark.skipif(not shutil.which("bibtex"), reason="needs TeX")
def test_bibtex_prints_every_entry_with_its_capitals_and_a_way_to_find_it(tmp_path):
    shutil.copy(script.REFERENCES, tmp_path)
    (tmp_path / "all.aux").write_text("\\citation{*}\n\\bibstyle{unsrt}\n\\bibdata{references}\n", "utf-8")
    log = subprocess.run(["bibtex", "all"], cwd=tmp_path, capture_output=True, check=True).stdout
    assert b"Warning" not in log
    text = " ".join((tmp_path / "all.bbl").read_text(encoding="ascii").replace("%\n", "").split())
    printed = dict(item.split("}", 1) for item in text.split(r"\bibitem{")[1:])
    for key, entry in parse_file(script.REFERENCES).entries.items():
        assert entry.fields["title"] in printed[key], "put braces round the capitals"
        if entry.type == "misc":
            address = entry.fields["url"].replace("https://arxiv.org/abs/", "arXiv:")
            assert address in printed[key], "give the address in howpublished or note"
