"""Pages that tell Sphinx which docstrings to show.

Sphinx's autodoc reads the signatures and the docstrings from the package itself, so the reference cannot fall
behind. What is left to do here is to list the modules, and to link each one to the notebook that explains it.
"""

import ast
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import tvf
from tvf.project import PROJECT


def _autodoc(kind: str, name: str) -> str:
    """autodoc's directives are written in reStructuredText, which a Markdown page can hold in a fenced block.
    The option `members` adds a class's methods, or everything in a module's `__all__`.
    """
    members = "   :members:\n" if kind in ("class", "module") else ""
    return f"```{{eval-rst}}\n.. auto{kind}:: {name}\n{members}```\n\n"


def _packages() -> dict[str, list[Path]]:
    """Each package gets a page. The modules that lie directly under `tvf` share one more."""
    packages: dict[str, list[Path]] = {}
    for path in sorted((PROJECT / "tvf").rglob("[a-z]*.py")):
        packages.setdefault(".".join(path.parent.relative_to(PROJECT).parts), []).append(path)
    return dict(sorted(packages.items()))


def _module_section(package: str, path: Path) -> str:
    """nbdev writes the name of a module's notebook into its header."""
    notebook = re.findall(r"File to edit: [./]*(\S+ipynb)", path.read_text(encoding="utf-8"))[0]
    autodoc = _autodoc("module", f"{package}.{path.stem}")
    return f"## {path.stem}\n\n{autodoc}Defined and explained in [](../{notebook}).\n\n"


def package_pages() -> dict[str, str]:
    """The Markdown of each package's page, by its path in the site."""
    return {
        f"api/{package}.md": f"# {package}\n\n" + "".join(_module_section(package, path) for path in paths)
        for package, paths in _packages().items()
    }


def api_markdown() -> str:
    """The public names with their docstrings, and a menu of every package, in MyST Markdown.

    The front page of the reference holds the few names that stay compatible between releases, and leads on to
    the rest.
    """
    text = "# API reference\n\n## The public interface\n\nThese names stay compatible between releases.\n\n"
    for name in sorted(dir(tvf), key=str.lower):
        if callable(thing := getattr(tvf, name)):
            text += _autodoc("class" if isinstance(thing, type) else "function", f"tvf.{name}")
    text += "## Inside\n\nEvery module, with a link to the notebook that defines it.\n\n"
    return text + "```{toctree}\n:maxdepth: 2\n\n" + "\n".join(package_pages()) + "\n```\n"


def _as_written(app: Any, kind: str, name: str, thing: Any, *rest: Any) -> tuple[str, str] | None:
    """autodoc spells out every alias, so that NumPy's `ArrayLike` alone takes three lines. We give it each
    function's signature as the source has it, less the help texts of the command line.
    """
    function = inspect.unwrap(thing) if kind in ("function", "method") else None
    if not inspect.isfunction(function):
        return None
    definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    if not isinstance(definition, ast.FunctionDef) or not definition.returns:
        return None
    for node in ast.walk(definition.args):
        if (
            isinstance(node, ast.arg)
            and (hint := node.annotation)
            and ast.unparse(hint).startswith("Annotated[")
        ):
            node.annotation = hint.slice.elts[0]  # type: ignore[attr-defined]
    parameters = re.sub(r"^(self|cls)\b(, )?", "", ast.unparse(definition.args))
    return f"({parameters})", ast.unparse(definition.returns)


def _tidy_code(app: Any, kind: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """Docstrings put code between backticks, as Markdown does. reStructuredText reads those too, unless the code
    begins or ends with a space.
    """
    lines[:] = [re.sub(r"`([^`]+)`", lambda code: f"`{code[1].strip()}`", line) for line in lines]


def setup(app: Any) -> None:
    """Sphinx calls this when it loads the module as an extension."""
    app.connect("autodoc-process-signature", _as_written)
    app.connect("autodoc-process-docstring", _tidy_code)
