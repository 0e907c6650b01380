"""Registers the pages of a run, through the same hooks as anybody else's outputs."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import nichekit


@nichekit.hookimpl
def nichekit_finish(result: Any, folder: Path) -> list[Path]:
    from nichekit_plugins.reports import run_pages

    return run_pages.write_all(result, folder)


@nichekit.hookimpl
def nichekit_view(view: str, result: Any, path: str | Path | None) -> Any:
    if view == "plot":
        from nichekit_plugins.reports import figures

        return figures.overview(result, path)
    if view == "explore":
        from nichekit_plugins.reports import run_pages
        from nichekit_plugins.reports.explorer.page import make_page

        page = make_page(result, run_pages.title_of(result))
        if path is not None:
            page.save(Path(path))
        return page
    return None


@nichekit.hookimpl
def nichekit_gallery(
    result: Any, among: Any, draw: Callable[..., Any], path: str | Path | None
) -> Any:
    from nichekit_plugins.reports import gallery

    return gallery.make(result, among, draw, path)


@nichekit.hookimpl
def nichekit_report(
    folder: Path, title: str, final: Mapping[str, float], figures: Mapping[str, Any]
) -> Path:
    from nichekit_plugins.reports import run_pages

    return run_pages.write_report(folder, title, final, figures)
