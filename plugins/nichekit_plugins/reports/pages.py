"""Renders the templates as pages that need no other file and no network."""

import base64
import io
from pathlib import Path
from typing import Any

from nichekit import files
from nichekit.experiments import corrected_metrics, format_number

WIDTH = 11.0  # of a figure, in inches


def embed(figure: Any) -> str:
    """Returns the figure as a data URL. The figure keeps its layout, which is slow to find.

    Blank sides are cut off, since they would fill a phone's screen.
    """
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image, ImageOps

    figure.set_dpi(130)
    pixels, image = FigureCanvasAgg(figure).print_to_buffer(), io.BytesIO()
    figure.set_layout_engine("none")
    picture = Image.frombytes("RGBA", pixels[1], pixels[0]).convert("RGB")
    left, _, right, _ = ImageOps.invert(picture).getbbox() or (0, 0, picture.width, 0)
    picture.crop((left, 0, right, picture.height)).save(image, "png", compress_level=2)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def write(path: Path, template: str, **values: Any) -> None:
    files.write_text(path, render(template, **values))


def render(template: str, **values: Any) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nichekit_plugins.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["number"] = format_number
    return environment.get_template(template).render(
        values, heading=heading, corrected_metrics=corrected_metrics
    )


def heading(column: str) -> str:
    """A column's name as a heading: `qd_score` becomes "QD score"."""
    return column.replace("_", " ").capitalize().replace("Qd", "QD").replace(" qd", " QD")


def escape_formula(value: Any) -> Any:
    """Puts a quote before a text that a spreadsheet would otherwise run as a formula."""
    if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@"):
        try:
            float(value)
        except ValueError:
            return f"'{value}"
    return value
