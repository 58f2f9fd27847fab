"""The readers' warning."""

from .._messages import ReadingWarning
from .._messages import warn as _warn


def warn(message: str) -> None:
    """Give a ``ReadingWarning``."""
    _warn(message, ReadingWarning)
