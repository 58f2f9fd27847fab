"""The warnings and errors of this package, for filtering and catching by class.

For example, a study that means to predict later visits of its training subjects calls
``warnings.simplefilter("ignore", skfda_eeg.exceptions.SubjectOverlapWarning)``.
"""

from ._checks import ArgumentError
from ._messages import (
    DataWarning,
    EEGWarning,
    FewComponentsWarning,
    LabelWarning,
    ReadingWarning,
    RefitWarning,
    RepeatedSubjectsWarning,
    SmallSampleWarning,
    SubjectOverlapWarning,
    UnobservedWarning,
)

__all__ = [
    "ArgumentError",
    "DataWarning",
    "EEGWarning",
    "FewComponentsWarning",
    "LabelWarning",
    "ReadingWarning",
    "RefitWarning",
    "RepeatedSubjectsWarning",
    "SmallSampleWarning",
    "SubjectOverlapWarning",
    "UnobservedWarning",
]
