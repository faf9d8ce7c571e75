"""The pages of the documentation site that are made from files outside `docs/`."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent

# The methods of the other classes, which hold options, are pmfi's own.
_WITH_PUBLIC_MEMBERS = ("Fit", "Model", "study.Study")

# Links are written to work in the repository. These are their targets on the site.
_TARGETS = {
    r"docs/(.+)": r"\1",
    r"(?:\.\./)?(models/.+)\.py": r"\1.md",
    r"(?:\.\./)?(models|notebooks)/?": r"\1/index.md",
    r"\.\./(notebooks/.+)\.ipynb": r"\1.md",
    r"\.\./docs/(.+)": r"../\1",
    r"(?:\.\./)?LICENSE": "LICENSE.md",
    r"(?:\.\./)?README\.md(#.*)?": r"index.md\1",
    r"\.\./(CONTRIBUTING\.md.*)": r"\1",
}


class DoctestSections(griffe.Extension):
    """Show an `Example:` section as a doctest, which Griffe does only for `Examples:`."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the generated pages."""
    models, notebooks = sorted(ROOT.glob("models/*.py")), sorted(ROOT.glob("notebooks/[0-9c]*"))
    pages: dict[str, str | bytes] = {
        "index.md": _text(ROOT / "README.md"),
        "CONTRIBUTING.md": _text(ROOT / "CONTRIBUTING.md"),
        "LICENSE.md": f"# Licence\n\n{_text(ROOT / 'LICENSE')}",
        "reference.md": "\n\n".join(_reference()),
        "models/index.md": "# Model files\n\nCopy one, and adapt it.\n\n",
        "notebooks/index.md": "# Notebooks\n\nRead one here, or download it for Jupyter.\n\n",
    }
    for path in models:
        pages[f"models/{path.stem}.md"] = f"# {path.name}\n\n```python\n{_text(path)}```\n"
        summary = ast.get_docstring(ast.parse(_text(path))).splitlines()[0]
        pages["models/index.md"] += f"- [`{path.name}`]({path.stem}.md): {summary}\n"
    for path in notebooks:
        pages[f"notebooks/{path.name}"] = _text(path)
        if path.suffix == ".ipynb":
            page, pictures = _render_notebook(path)
            pages[f"notebooks/{path.stem}.md"] = page
            pages |= {f"notebooks/{name}": picture for name, picture in pictures.items()}
            title = page.splitlines()[0].removeprefix("# ")
            pages["notebooks/index.md"] += f"1. [{title}]({path.stem}.md)\n"
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def _render_notebook(path: Path) -> tuple[str, dict[str, bytes]]:
    """A notebook with its stored outputs as a page, and its pictures by name."""
    page, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
    title, rest = re.sub(r"\]\((\d[\w-]+)\.ipynb\)", r"](\1.md)", page).split("\n", 1)
    rest = rest.replace("![png]", "![The plot that the code above draws]")
    # The theme styles only tables that have no class.
    rest = re.sub(r"<table[^>]*>", "<table>", re.sub(r"(?s)<style.*?</style>", "", rest))
    return f"{title}\n\n[Download this notebook]({path.name})\n{rest}", resources["outputs"]


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point links to the repository's files at their pages, and mark the examples' output."""

    def moved(link: re.Match[str]) -> str:
        for pattern, target in _TARGETS.items():
            if found := re.fullmatch(pattern, link[1]):
                return f"]({found.expand(target)})"
        return link[0]

    markdown = re.sub(r"(?m)^```output(-varies)?$", "```{ .text .output .no-copy }", markdown)
    return re.sub(r"\]\(([^)]+)\)", moved, markdown)


def _reference() -> Iterator[str]:
    """An entry for each name in an `__all__`, under the path by which users reach it."""
    package = griffe.load("pmfi", search_paths=[ROOT])
    yield "# API reference"
    yield "Every public name, from its docstring. [The overview](api.md) groups them by use."
    for name in sorted(map(str, package.exports), key=lambda name: package[name].is_module):
        if package[name].is_module:
            yield from (_entry(f"{name}.{member}") for member in package[name].exports)
        else:
            yield _entry(name)
        if name == "Fit":
            # Its class has no public name, so find it by the attribute that returns it.
            checks = package["Fit.diagnostics"].annotation.canonical_path
            heading = "heading: pmfi.Fit.diagnostics, toc_label: Fit.diagnostics"
            yield f"::: {checks}\n    options: {{{heading}}}"


def _entry(name: str) -> str:
    members = "" if name in _WITH_PUBLIC_MEMBERS else ", members: false"
    return f"::: pmfi.{name}\n    options: {{toc_label: {name}{members}}}"


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8")
