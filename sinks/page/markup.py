"""HTML in which text stays text: only what `tag` made is taken for markup."""

import html
import math
import time
from collections.abc import Iterable, Sequence


class Markup(str):
    """Safe to send as it is."""


def tag(name: str, *children: str, **attributes: object) -> Markup:
    """In an attribute's name, `_` stands for `-`; `kind` is the class."""
    names = {"kind": "class"}
    listed = "".join(
        f' {names.get(key, key.replace("_", "-"))}="{html.escape(str(value))}"' for key, value in attributes.items()
    )
    content = "".join(child if isinstance(child, Markup) else html.escape(child) for child in children)
    return Markup(f"<{name}{listed}>{content}</{name}>")


def table(rows: Iterable[Sequence[str]], headings: Sequence[str] = (), kind: str = "") -> Markup:
    lines = [tag("tr", *(tag("th", heading) for heading in headings))] if headings else []
    lines += [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    return tag("table", *lines, kind=kind)


def number(value: float, digits: int = 3) -> str:
    if not math.isfinite(value):
        return "-"
    return f"{value:.0f}" if 10**digits <= abs(value) + 0.5 < 1e7 else f"{value:.{digits}g}"


def with_error(value: float, sigma: float) -> str:
    """Rounded to what the error allows."""
    if not 1e-6 < sigma < 1e6:
        return number(value)
    decimals = max(1 - math.floor(math.log10(sigma)), 0)
    return f"{value:.{decimals}f} ± {sigma:.{decimals}f}"


def moment(seconds: float, form: str = "%Y-%m-%d %H:%M") -> str:
    """In UTC. A logbook that was edited by hand may hold any number."""
    try:
        return time.strftime(form, time.gmtime(seconds))
    except (OverflowError, OSError, ValueError):
        return "?"
