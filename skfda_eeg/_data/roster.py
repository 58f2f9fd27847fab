"""Noticing that a model is asked about people it was trained on, without keeping their names."""

from collections.abc import Callable
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

import numpy as np

from .._messages import SubjectOverlapWarning, warn
from .._numerics.threads import single_thread
from .rows import Rows

# Signatures that agree this closely, relative to the largest, are one recording.
_SAME_ROW = 1e-6


@dataclass(frozen=True, eq=False)
class Roster:
    """For each training row, a salted hash of its person and a few numbers that tell the row."""

    hashes: np.ndarray  # (row,)
    signatures: np.ndarray  # (row, number)

    @classmethod
    def of(cls, rows: Rows, signatures: np.ndarray) -> "Roster | None":
        """None if ``rows`` names nobody. ``signatures`` come from :func:`row_signatures`."""
        people = rows.people
        if people.labels is None:
            return None
        return cls(_hashes(people.labels, signatures)[people.codes], signatures)

    def check(self, rows: Rows, signatures_of: Callable[[np.ndarray], np.ndarray]) -> None:
        """Warn of training people's other recordings. ``signatures_of`` takes row positions."""
        people = rows.people
        if people.labels is None:
            return
        hashes = _hashes(people.labels, self.signatures)[people.codes]
        known = np.flatnonzero(np.isin(hashes, self.hashes))
        if not len(known):
            return
        tolerance = _SAME_ROW * np.abs(self.signatures).max()
        others = [
            row
            for row, signature in zip(known, signatures_of(known), strict=True)
            if np.abs(self.signatures[self.hashes == hashes[row]] - signature).max(axis=1).min()
            > tolerance
        ]
        if others:
            seen = np.unique(people.codes[others])
            warn(
                f"The model was trained on other recordings of {len(seen)} of these subjects "
                f"({people.describe(seen)}). It can recognise them, so a score here may overstate "
                "how it does on new people. Use cv=skfda_eeg.model_selection.SubjectKFold(). If "
                "this is meant, filter skfda_eeg.exceptions.SubjectOverlapWarning.",
                SubjectOverlapWarning,
            )


@single_thread()
def row_signatures(block: np.ndarray) -> np.ndarray:
    """Three fixed, irregularly weighted means of each row, which tell recordings apart."""
    flat = block.reshape(len(block), -1)
    flat = flat if np.isfinite(flat).all() else np.nan_to_num(flat)
    weights = np.cos(np.outer(1 + np.arange(flat.shape[1]), np.sqrt([2, 3, 5])))
    return flat @ weights / np.sqrt(flat.shape[1])


def _hashes(labels: np.ndarray, signatures: np.ndarray) -> np.ndarray:
    """Salted by the training data, so that two models do not show whom they share."""
    salt = blake2b(signatures.astype("<f8").tobytes(), digest_size=16).digest()
    digests = [
        blake2b(_text(label).encode(), digest_size=8, salt=salt).digest() for label in labels
    ]
    return np.frombuffer(b"".join(digests), dtype="<u8").copy()


def _text(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)
