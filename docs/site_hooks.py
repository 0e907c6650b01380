"""MkDocs hooks. The README becomes the first page, and files outside docs/ join the site."""

import importlib
import logging
import pkgutil
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

_ROOT = Path(__file__).parents[1]
_OUTSIDE = re.compile(r"\[([^]]*)\]\(\.\./([^)]+)\)")
_ENTRY = re.compile(r"^::: (\S+)$", re.M)
_log = logging.getLogger("mkdocs.hooks")


def on_files(files: Any, config: Any) -> None:
    readme = (_ROOT / "README.md").read_text("utf-8")
    readme = re.sub(r"\]\((?!http|#)", "](../", readme).replace("](../docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for text in [page.content_string for page in files.documentation_pages()]:
        for _, target in _OUTSIDE.findall(text):
            if (_ROOT / target).is_file() and f"source/{target}" not in files.src_uris:
                source = str(_ROOT / target)
                files.append(File.generated(config, f"source/{target}", abs_src_path=source))


def on_page_markdown(markdown: str, **_: Any) -> str:
    def link(found: re.Match[str]) -> str:
        return (
            f"[{found[1]}](source/{found[2]})" if (_ROOT / found[2]).is_file() else f"`{found[2]}`"
        )

    return _ENTRY.sub(_with_hidden_names, _OUTSIDE.sub(link, markdown))


def on_page_content(html: str, page: Any, **_: Any) -> None:
    """Every public name must have an entry."""
    for name in _ENTRY.findall(page.file.content_string):
        for public in importlib.import_module(name).__all__:
            if not re.search(rf'id="{name}\.({public}\.)?{public}"', html):
                _log.warning("%s.%s is missing from %s.", name, public, page.file.src_uri)


def _with_hidden_names(entry: re.Match[str]) -> str:
    """mkdocstrings passes over a function that has the name of its own module, such as `dns`."""
    package = importlib.import_module(entry[1])
    modules = {each.name for each in pkgutil.iter_modules(getattr(package, "__path__", []))}
    hidden = [
        name for name in package.__all__ if name in modules and callable(getattr(package, name))
    ]
    options = "    options: {heading_level: 3, show_root_full_path: false}"
    return "\n\n".join([entry[0], *(f"::: {entry[1]}.{name}.{name}\n{options}" for name in hidden)])
