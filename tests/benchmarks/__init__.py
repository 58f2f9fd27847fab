"""Benchmarks. ``python -m tests.benchmarks`` runs the ``JOBS`` of every module here."""

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Baseline:
    """The time of a program that cannot be run here, such as a paper's own.

    It was recorded on a two-core machine, unless ``published`` says that a paper states it.
    """

    program: str
    seconds: float
    published: bool = False


@dataclass(frozen=True)
class Job:
    """A row of the performance page.

    name: what is timed, with its size.
    prepare: builds the data and returns a function of no arguments, which is what gets timed.
        If ``scales`` is set it takes those names as keywords, each a multiplier that defaults to 1.
    baseline: what the authors' program took for the same work.
    peers: name -> like ``prepare``, for another library. It returns the function to time, or
        the seconds themselves if it must time a subprocess, or None if the peer is not installed.
    scales: any of "subjects", "channels" and "points", each of which is also run tenfold.
    note: takes the timed function's result and its seconds, and returns a remark to print.
    slow: the job takes more than half a minute, and is left out unless ``--slow`` is given.
    """

    name: str
    prepare: Callable
    baseline: Baseline | None = None
    peers: dict = field(default_factory=dict)
    scales: tuple = ()
    note: Callable | None = None
    slow: bool = False
