"""Pages that need no other file and no network, and how they word names and numbers."""

import base64
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nichekit.files import storage

WIDTH = 11.0  # of a figure, in inches


def embed(figure: Any) -> str:
    """The figure as the address of a picture. It keeps its layout, which is slow to find.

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
    storage.write_text(path, render(template, **values))


def render(template: str, **values: Any) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nichekit.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["number"] = number
    return environment.get_template(template).render(
        values, heading=heading, corrected_row=corrected_row
    )


def corrected_row(record: Mapping[str, Any]) -> dict[str, float]:
    """The corrected metrics in a run's record, if it has any. JSON holds an infinity as text."""
    found = record.get("corrected", {}).get("metrics", {})
    return {name: float(x) if isinstance(x, str) else x for name, x in found.items()}


def heading(column: str) -> str:
    return column.replace("_", " ").capitalize().replace("Qd", "QD").replace(" qd", " QD")


def number(value: float) -> str:
    if isinstance(value, int) or 1e4 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.4g}"
