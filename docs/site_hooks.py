"""MkDocs hooks. The README becomes the first page, and files outside docs/ join the site."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

_ROOT = Path(__file__).parents[1]
_OUTSIDE = re.compile(r"\[([^]]*)\]\(\.\./([^)]+)\)")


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

    return _OUTSIDE.sub(link, markdown)
