"""HTML in which every string is escaped, unless it was built here."""

import html
from collections.abc import Iterable, Sequence


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, /, *children: str, **attributes: str) -> Markup:
    """A trailing underscore is dropped from an attribute's name, as in `class_`."""
    settings = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items() if value)
    if name in ("img", "meta"):
        return Markup(f"<{name}{settings}>")
    inside = "".join(child if isinstance(child, Markup) else html.escape(child) for child in children)
    return Markup(f"<{name}{settings}>{inside}</{name}>")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], caption: str = "", kind: str = "") -> Markup:
    """It scrolls sideways if it is too wide."""
    head = tag("thead", tag("tr", *(tag("th", name, scope="col") for name in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell, class_=_style(cell)) for cell in row)) for row in rows))
    return tag(
        "div", tag("table", *[tag("caption", caption)] * bool(caption), head, body), class_=f"scroll {kind}".strip()
    )


def _style(cell: str) -> str:
    return "long" if len(cell) > 40 and not isinstance(cell, Markup) else ""
