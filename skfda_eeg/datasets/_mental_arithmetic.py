"""Download the EEG During Mental Arithmetic Tasks data set."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from .._checks import ArgumentError, check_flag, is_count
from .._extras import import_extra

__all__ = ["fetch_mental_arithmetic", "get_data_home"]

_URL = "https://physionet.org/files/eegmat/1.0.0/"
_CHECKSUMS = "SHA256SUMS.txt"
_N_SUBJECTS = 36
_TIMEOUT = (5, 30)  # seconds to connect, and to wait for more bytes


def get_data_home(data_home: str | os.PathLike[str] | None = None) -> Path:
    """The folder in which downloaded recordings are kept. Nothing is created or downloaded.

    Parameters
    ----------
    data_home : path-like, optional
        By default the folder that the environment variable ``SKFDA_EEG_DATA`` names, or else
        ``skfda-eeg`` in the user's cache folder, which needs the extra ``eeg``.

    Returns
    -------
    pathlib.Path
        :func:`fetch_mental_arithmetic` puts its files in the subfolder ``eegmat``.

    Examples
    --------
    >>> from skfda_eeg.datasets import get_data_home
    >>> get_data_home("recordings").name
    'recordings'
    """
    home = data_home or os.environ.get("SKFDA_EEG_DATA")
    return Path(home or import_extra("pooch", "eeg").os_cache("skfda-eeg")).expanduser().absolute()


def fetch_mental_arithmetic(
    subjects: Iterable[int] | None = None,
    *,
    data_home: str | os.PathLike[str] | None = None,
    url: str = _URL,
    verbose: bool = False,
) -> Path:
    """Download EEG recorded at rest and during mental arithmetic, unless it is already here.

    Each of 36 people has two EDF files of 19 scalp channels at 500 Hz: ``Subject00_1.edf`` at
    rest and ``Subject00_2.edf`` while subtracting. ``subject-info.csv`` gives their ages and how
    well they counted. Every file is checked against the publisher's SHA-256 sum on every call,
    and only missing or damaged ones are downloaded. Needs the extra ``eeg``.

    Parameters
    ----------
    subjects : iterable of int, optional
        The people to fetch, numbered from 0 to 35; about 5 MB each. By default all.
    data_home : path-like, optional
        The files go into its subfolder ``eegmat``. By default :func:`get_data_home`.
    url : str, default="https://physionet.org/files/eegmat/1.0.0/"
        The address of the data set's folder, or of a mirror.
    verbose : bool, default=False
        Show a progress bar for each download.

    Returns
    -------
    pathlib.Path
        The folder of the files, for :func:`skfda_eeg.io.read_recordings`. It also holds any
        subjects that were fetched earlier.

    References
    ----------
    Zyma, Tukaev, Seleznov, Kiyono, Popov, Chernykh and Shpenkov (2019), Data 4(1):14. The data
    are "EEG During Mental Arithmetic Tasks" 1.0.0 on PhysioNet, doi:10.13026/C2JQ1P.

    Examples
    --------
    The first call needs the network::

        folder = fetch_mental_arithmetic()
        X = read_recordings(
            folder / "{subject}_{condition}.edf", folder / "subject-info.csv", duration=60
        )
    """
    check_flag("verbose", verbose)
    names = ["subject-info.csv", *_recording_names(subjects)]
    pooch = import_extra("pooch", "eeg")
    folder, url = get_data_home(data_home) / "eegmat", url.rstrip("/") + "/"

    checksums = _read_checksums(folder)
    if not checksums.keys() >= set(names):
        _download(url, _CHECKSUMS, None, folder, verbose)
        checksums = _read_checksums(folder)
    for name in names:
        if name not in checksums:
            raise OSError(
                f"{url}{_CHECKSUMS} has no checksum for {name}; a proxy or a log-in page may have "
                f"answered in its place. {_by_hand(folder)}"
            )
    for name in names:
        if not (folder / name).is_file() or pooch.file_hash(folder / name) != checksums[name]:
            _download(url, name, checksums[name], folder, verbose)
    return folder


def _recording_names(subjects: Iterable[int] | None) -> list[str]:
    subjects = range(_N_SUBJECTS) if subjects is None else subjects
    numbers = list(subjects) if isinstance(subjects, Iterable) else []
    if not numbers or not all(is_count(n) and 0 <= n < _N_SUBJECTS for n in numbers):
        raise ArgumentError(
            f"subjects must list numbers from 0 to {_N_SUBJECTS - 1}, such as range(8); "
            f"got {subjects!r}."
        )
    return [f"Subject{number:02d}_{task}.edf" for number in numbers for task in (1, 2)]


def _read_checksums(folder: Path) -> dict[str, str]:
    path = folder / _CHECKSUMS
    text = path.read_text(encoding="ascii", errors="replace") if path.is_file() else ""
    return {name: digest for digest, name in re.findall(r"([0-9a-f]{64})[ *]+(\S+)", text)}


def _by_hand(folder: Path) -> str:
    return (
        f"To work offline, copy {_CHECKSUMS}, subject-info.csv and the EDF files from {_URL} "
        f"into {folder}."
    )


def _download(url: str, name: str, checksum: str | None, folder: Path, verbose: bool) -> None:
    """Fetch one file; it takes its name only once it is complete and has been checked."""
    pooch = import_extra("pooch", "eeg")
    partial = folder / f".{name}.{os.getpid()}.part"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        partial.touch()
    except OSError as error:
        raise OSError(
            f"{name} is missing or damaged, and {folder} cannot be written to ({error.strerror}). "
            "Pass another folder as data_home=."
        ) from error
    try:
        pooch.HTTPDownloader(progressbar=verbose, timeout=_TIMEOUT)(url + name, str(partial), None)
    except OSError as error:
        raise ConnectionError(
            f"Could not download {url}{name} ({error}). {_by_hand(folder)}"
        ) from error
    else:
        if checksum is not None and pooch.file_hash(partial) != checksum:
            raise OSError(
                f"{url}{name} does not match its checksum in {folder / _CHECKSUMS}, and was "
                f"discarded. Try again. {_by_hand(folder)}"
            )
        partial.replace(folder / name)
    finally:
        partial.unlink(missing_ok=True)
