"""Fill in a report's HTML template. Every value is escaped, so users' text stays text."""

import base64
from importlib import resources
from typing import Any

import jinja2


def filled(package: str, images: dict[str, bytes], **values: Any) -> bytes:
    """The package's `page.html`, after the macros and the styles that all reports share."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    shared = resources.files("bayes_coxiv.reporting").joinpath("shared.html").read_text("utf-8")
    own = resources.files(package).joinpath("page.html").read_text("utf-8")
    encoded = {name: base64.b64encode(png).decode() for name, png in images.items()}
    page = environment.from_string(shared + own).render(images=encoded, **values)
    return page.encode(errors="backslashreplace")
