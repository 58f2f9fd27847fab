"""Figures of a fitted DepthEnvelope."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._steps import find_step
from ._names import names_as_typed
from ._nested import draw_envelopes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot_depth_envelope"]


@names_as_typed
def plot_depth_envelope(
    model: Any,
    *,
    levels: Sequence[float] = (0.25, 0.5, 0.75, 0.95),
    at: Sequence[Any] | None = None,
    ax: Any = None,
) -> "Figure":
    """Draw nested central envelopes of a sample, its median, and the curves left outside.

    Parameters
    ----------
    model : fitted DepthEnvelope
    levels : sequence of float
        The shares of the curves that the envelopes hold.
    at : sequence, optional
        For surfaces, the trials or channels to show, a panel each; a number picks the nearest
        trial. By default the first, the middle and the last.
    ax : Axes or sequence of Axes, optional
        One for each panel.

    Returns
    -------
    Figure
    """
    model = find_step(model, "DepthEnvelope").model
    if not len(levels) or not all(0 < level <= 1 for level in levels):
        raise ValueError(f"levels must be shares in (0, 1], such as [0.5, 0.9]; got {levels!r}.")
    if model.median_.shape != model.axes_.shape:
        raise ValueError("Images over frequency and time cannot be drawn. Fit on a slice of them.")
    levels = sorted(set(levels), reverse=True)
    edges = [model.envelope(1 - level) for level in levels]
    outliers = model.curves_[~model.central_]
    return draw_envelopes(
        ax, list(model.axes_.present), at, levels, edges, model.median_, "Value", outliers
    )
