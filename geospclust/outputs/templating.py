"""Templates, and the escaping that keeps users' text as text."""

from __future__ import annotations

import re

from jinja2 import Environment, PackageLoader

TEMPLATES = Environment(
    loader=PackageLoader("geospclust.outputs"),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
)


def inert(text: object) -> str:
    """Text that folium may put anywhere.

    Folium renders its own output as a template again and pastes text into JavaScript
    template strings, so escaping HTML alone would leave ``{{ }}`` and ``${ }`` live.
    """
    return re.sub(r"""[&<>"'`{}\\$]""", lambda found: f"&#{ord(found[0])};", str(text))
