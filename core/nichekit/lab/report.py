"""report.html: one page that needs no other file and no network."""

import base64
import io
from typing import Any

import jinja2

from nichekit.lab import storage
from nichekit.lab.folder import Folder
from nichekit.lab.result import Result
from nichekit.text import read_text


def write(folder: Folder, result: Result, title: str, **record: Any) -> None:
    from matplotlib.figure import Figure

    from nichekit.lab import plots

    figures = {}
    for name, height, draw in plots.sections(result):
        figure = Figure(figsize=(plots.WIDTH, height), layout="constrained")
        draw(figure, result)
        figures[name] = embed(figure)
    page = render(
        "run.html",
        title=title,
        final={plots.heading(name): values[-1].item() for name, values in result.metrics.items()},
        figures=figures,
        record=folder.read_record() | record,
        config=read_text(folder.config),
    )
    storage.write_text(folder.report, page)


def embed(figure: Any) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nichekit.lab"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["number"] = number
    return environment.get_template(template).render(values)


def number(value: float) -> str:
    if isinstance(value, int) or 1e4 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.4g}"
