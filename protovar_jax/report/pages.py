"""What the HTML pages share: pictures held within the page, and the templates."""

import base64
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from protovar_jax.writing import replacing

WIDE, SMALL = (8.6, 3.0), (4.2, 2.5)


class Picture(NamedTuple):
    png: str
    description: str


def picture(
    size: tuple[float, float], plot: Callable[..., Any], *arguments: Any, **options: Any
) -> Picture:
    figure = Figure(figsize=size, dpi=150, layout="constrained")
    ax = plot(*arguments, ax=figure.subplots(), **options)
    buffer = io.BytesIO()
    # savefig would draw it twice, the first time only to lay it out.
    FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})
    description = ", ".join(filter(None, [ax.get_title("left"), ax.get_ylabel()]))
    return Picture(base64.b64encode(buffer.getvalue()).decode(), description)


def write_page(path: Path, overwrite: bool, template: str, **values: Any) -> None:
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__), autoescape=True)
    with replacing(path, overwrite) as draft:
        draft.write_text(environment.get_template(template).render(values), encoding="utf-8")
