"""The templates of the HTML pages, which escape every value."""

import functools

import jinja2

from mach_spark import words
from mach_spark.monitor.results import tally


@functools.cache
def template(name: str) -> jinja2.Template:
    """Return a template, which takes longer to compile than to fill."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(
        short=words.short,
        dims=words.dims,
        plural=words.plural,
        some=words.some,
        told_apart=lambda pair: words.told_apart(*pair),
        number=_number,
        percent="{:.1%}".format,
        commas="{:,}".format,
        tally=tally,
    )
    return templates.get_template(name)


def _number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
