"""Readable text and HTML for results."""

import html
from typing import Any

import jax
import numpy as np

from qjax.errors import STATUS_TEXT, figure
from qjax.numerics.arrays import concrete_or_none, is_traced


def as_text(value: Any, digits: int = 6) -> str:
    """Return a value on one line."""
    if is_traced(value):
        return "traced"
    if not isinstance(value, np.ndarray | np.generic | jax.Array | float):
        return str(value)
    formats: Any = {"float_kind": lambda x: figure(x, digits), "numpystr": str}
    text = np.array2string(np.asarray(value), threshold=6, edgeitems=2, separator=", ", formatter=formats)
    return " ".join(text.split())


def status_names(status: Any) -> np.ndarray | None:
    """Return statuses as tables show them, or None if they are traced."""
    known = concrete_or_none(status)
    return None if known is None else np.array(STATUS_TEXT)[known]


class Printable:
    """A result that shows as a two-column table, in a terminal and in a notebook."""

    def _rows(self) -> list[tuple[str, Any]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(name) for name, _ in rows)
        return "\n".join([type(self).__name__, *(f"  {name:<{width}}  {as_text(value)}" for name, value in rows)])

    def _repr_html_(self) -> str:
        cells = [(html.escape(name), html.escape(as_text(value))) for name, value in self._rows()]
        body = "".join(f"<tr><th>{name}</th><td>{value}</td></tr>" for name, value in cells)
        return f"<table><caption>{type(self).__name__}</caption>{body}</table>"
