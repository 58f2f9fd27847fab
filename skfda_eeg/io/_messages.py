"""The readers' warning, and their refusal of a file."""

from .._messages import ReadingWarning
from .._messages import warn as _warn


class Refusal(ValueError):
    """An error that already names its file and a mend."""


def warn(message: str) -> None:
    """Give a ``ReadingWarning``."""
    _warn(message, ReadingWarning)
