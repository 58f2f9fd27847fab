"""The warnings and errors of this package, for filtering and catching by class.

For example, a study that means to predict later visits of its training subjects calls
``warnings.simplefilter("ignore", skfda_eeg.exceptions.SubjectOverlapWarning)``.
"""

from ._checks import ArgumentError
from ._messages import (
    CoarseBasisWarning,
    DataWarning,
    EEGWarning,
    FewComponentsWarning,
    LabelWarning,
    ReadingWarning,
    RefitWarning,
    RepeatedSubjectsWarning,
    SkewWarning,
    SmallSampleWarning,
    SubjectOverlapWarning,
    TiedComponentsWarning,
    UnobservedWarning,
)

__all__ = [
    "ArgumentError",
    "CoarseBasisWarning",
    "DataWarning",
    "EEGWarning",
    "FewComponentsWarning",
    "LabelWarning",
    "ReadingWarning",
    "RefitWarning",
    "RepeatedSubjectsWarning",
    "SkewWarning",
    "SmallSampleWarning",
    "SubjectOverlapWarning",
    "TiedComponentsWarning",
    "UnobservedWarning",
]
