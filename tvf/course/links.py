"""Every link of a built site leads somewhere, and no page loads anything from another host.

Sphinx reports a broken link that is written in Markdown. It does not look inside raw HTML, nor at what a
theme adds. So the site is checked once more, as the finished files. Links to other sites are left alone,
because the build uses no network.
"""

import html
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit


def addresses(page: str) -> set[tuple[str, str]]:
    """The element's name and the address, for each `href` and `src` in some HTML.

    An address is either followed by the reader, in an `a` element, or loaded by the browser, in any other.
    Pictures and sounds that are embedded as `data:` need no check.
    """
    found = re.findall(r'<(\w+)\s(?:[^<>]*?\s)?(?:href|src)="(?!data:)([^"]+)"', page)
    return {(element, html.unescape(address)) for element, address in found}


def broken_links(folder: Path) -> Iterator[str]:
    """One line for each address under a folder that leads nowhere, or that would be loaded from elsewhere.

    A link must name a file inside the site, and its anchor an `id` in that file. Every page repeats the menu,
    so each file's anchors are read only once. The HTML files under `_static` are the theme's templates, not
    pages.
    """
    folder = folder.resolve()
    files = {str(path) for path in folder.rglob("*") if path.is_file()}
    anchors = cache(lambda file: {"", *re.findall(r'\sid="([^"]+)"', Path(file).read_text(encoding="utf-8"))})
    for page in sorted({*folder.rglob("*.html")} - {*folder.glob("_static/*.html")}):
        name = page.relative_to(folder).as_posix()
        for element, address in sorted(addresses(page.read_text(encoding="utf-8"))):
            url = urlsplit(address)
            target = os.path.normpath(os.path.join(page.parent, unquote(url.path) or page.name))
            if url.scheme or url.netloc:
                if element != "a":
                    yield f"{name} loads {address} from elsewhere"
            elif target not in files or (
                target.endswith(".html") and unquote(url.fragment) not in anchors(target)
            ):
                yield f"{name} links to {address}, which does not exist"
