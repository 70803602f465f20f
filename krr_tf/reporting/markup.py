"""HTML in which every string is escaped, unless it was built here."""

import base64
import io
from collections.abc import Iterable, Sequence

from markupsafe import Markup, escape
from matplotlib import rc_context
from matplotlib.figure import Figure

from krr_tf.plots import style

join = Markup().join


def tag(name: str, /, *children: str, **attributes: str | bool) -> Markup:
    """An element. `class_` and `data_x` give class and data-x; a false attribute is left out."""
    written = "".join(
        f' {key.strip("_").replace("_", "-")}="{"" if value is True else escape(value)}"'
        for key, value in attributes.items()
        if value is not False
    )
    rest = "" if name in ("img", "input") else f"{join(children)}</{name}>"
    return Markup(f"<{name}{written}>{rest}")


def picture(figure: Figure, description: str) -> Markup:
    """The figure as an image within the page. The same figure gives the same bytes."""
    stream = io.BytesIO()
    with rc_context({"svg.hashsalt": "krr-tf", "svg.fonttype": "none", "svg.image_inline": True}):
        figure.savefig(stream, format="svg", dpi=110, metadata={"Date": None})
    data = base64.b64encode(stream.getvalue()).decode()
    return tag("img", src=f"data:image/svg+xml;base64,{data}", alt=description)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Markup:
    """A table that scrolls sideways on a narrow screen."""
    head = tag("thead", tag("tr", *(tag("th", name, scope="col") for name in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="scroll")


def number(value: float, digits: int = 1) -> str:
    """With a true minus sign, and a dash for NaN."""
    if value != value:
        return "\N{EN DASH}"
    return f"{round(value, digits) + 0:.{digits}f}".replace("-", "\N{MINUS SIGN}")


def decibels(value: float, digits: int = 1) -> str:
    return f"{number(value, digits)}\N{NO-BREAK SPACE}dB"


def hertz(*ends: float) -> str:
    """A frequency, or a range of them."""
    words = dict.fromkeys(f"{round(f, 0 if f >= 100 else 1):g}" for f in ends)
    return " to ".join(words) + "\N{NO-BREAK SPACE}Hz"


def row_of(panels: Sequence[style.Panel], height: float = style.PANEL_HEIGHT) -> Markup:
    """Each panel as an image of its own, so that they stack on a narrow screen."""
    figures = (style.page_figure(panel, height) for panel in panels)
    return tag("div", *(picture(f, f.axes[0].get_title()) for f in figures), class_="row")
