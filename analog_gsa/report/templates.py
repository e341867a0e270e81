"""The HTML templates. Everything that goes into them is escaped."""

import jinja2

from .._support._durations import DAY, in_words
from .wording import duration, percent


def _number(value: float | None, digits: int = 3) -> str:
    return "–" if value is None else f"{value:.{digits}g}"


def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("analog_gsa.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"count": "{:,.0f}".format, "number": _number, "percent": percent}
    environment.filters |= {"duration": duration, "age": lambda days: in_words(days * DAY)}
    return environment.get_template(name)
