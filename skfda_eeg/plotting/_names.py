"""Showing users' names as typed.

Matplotlib reads text between two dollar signs as mathematics, and leaves a label that starts
with an underscore out of the legend.
"""

import re
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_UNLABELLED = re.compile(r"|_nolegend_|_(child|container)\d+")  # what Matplotlib itself assigns


def names_as_typed(plot: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make literal all the text that a plot adds. What the user's ``ax`` held stays as it is."""

    @wraps(plot)
    def literal(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        given = np.ravel(np.array(kwargs.get("ax"), dtype=object))
        before = _with_dollars(given[0].figure.figure) if hasattr(given[0], "figure") else set()
        figure = plot(*args, **kwargs)
        for text, _ in _with_dollars(figure) - before:
            text.set_parse_math(False)
        return figure

    return literal


def _with_dollars(figure: Any) -> set[tuple[Any, str]]:
    texts = figure.findobj(lambda artist: hasattr(artist, "set_parse_math"))
    found = {(text, text.get_text()) for text in texts if "$" in text.get_text()}
    return {each for each in found if r"\mathdefault" not in each[1]}  # a log axis's own ticks


def labelled_artists(panel: Any) -> list[Any]:
    """What a panel's legend should show."""
    artists = [*panel.get_children(), *panel.containers]
    drawn = {*panel.lines, *panel.patches, *panel.collections, *panel.containers}
    return [a for a in artists if a in drawn and not _UNLABELLED.fullmatch(a.get_label() or "")]


def draw_legend(where: Any, handles: Sequence[Any] | None = None, **options: Any) -> Any:
    """A legend on a panel or, given ``handles``, on a figure."""
    handles = labelled_artists(where) if handles is None else handles
    legend = where.legend(handles, ["name"] * len(handles), **options)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(handle.get_label())
    return legend
