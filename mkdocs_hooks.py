"""The pages of the documentation site that are made from files outside `docs/`."""

import re
from collections.abc import Iterator
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent

# The methods of the other classes, which hold options, are pmfi's own.
_WITH_PUBLIC_MEMBERS = ("Fit", "Model", "study.Study")

# Links are written to work in the repository. These are their targets on the site.
_TARGETS = {
    r"docs/(.+)": r"\1",
    r"(?:\.\./)?(models/.+)\.py": r"\1.md",
    r"(?:\.\./)?(models|notebooks)/?": r"\1/index.md",
    r"\.\./(notebooks/.+\.ipynb)": r"\1",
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
    pages = {
        "index.md": _text(ROOT / "README.md"),
        "CONTRIBUTING.md": _text(ROOT / "CONTRIBUTING.md"),
        "LICENSE.md": f"# Licence\n\n{_text(ROOT / 'LICENSE')}",
        "reference.md": "\n\n".join(_reference()),
        "models/index.md": "# Model files\n\nCopy one, and adapt it.\n\n"
        + "".join(f"- [`{path.name}`]({path.stem}.md)\n" for path in models),
        "notebooks/index.md": "# Notebooks\n\nDownload one, and open it in Jupyter.\n\n"
        + "".join(f"- [`{path.name}`]({path.name})\n" for path in notebooks),
    }
    for path in models:
        pages[f"models/{path.stem}.md"] = f"# {path.name}\n\n```python\n{_text(path)}```\n"
    pages |= {f"notebooks/{path.name}": _text(path) for path in notebooks}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point links to the repository's files at their pages."""

    def moved(link: re.Match[str]) -> str:
        for pattern, target in _TARGETS.items():
            if found := re.fullmatch(pattern, link[1]):
                return f"]({found.expand(target)})"
        return link[0]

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
