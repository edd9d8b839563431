"""Figures that are embedded in a page or saved, drawn without a screen."""

import base64
import io
from html import escape

from matplotlib.axes import Axes
from matplotlib.figure import Figure

WIDE_INCHES = 10.8


def new_figure(width_inches: float = 5.4, height_inches: float = 3.3) -> Figure:
    return Figure(figsize=(width_inches, height_inches), layout="constrained")


def label_axes(axes: Axes, title: str, x: str, y: str) -> None:
    axes.set_title(plain(title), fontsize=10, loc="left")
    axes.set(xlabel=x, ylabel=y)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def plain(text: str) -> str:
    """A user's label, safe from matplotlib's formulas and from its rule that hides a leading underscore."""
    text = text.replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def as_html(figure: Figure, description: str) -> str:
    """A wide figure takes the page's whole width."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    encoded = base64.b64encode(image.getvalue()).decode()
    kind = ' class="wide"' if figure.get_figwidth() >= WIDE_INCHES else ""
    return f'<img{kind} alt="{escape(description)}" src="data:image/png;base64,{encoded}">'
