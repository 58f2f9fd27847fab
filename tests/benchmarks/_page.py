"""The performance page, written from the measurements of one run."""

import os
import platform
import textwrap
from importlib.metadata import version
from pathlib import Path

COMMAND = "python -m tests.benchmarks --scaling --page doc/performance.rst"
SIZES = ("subjects", "channels", "points")


def rounded(value, digits=2):
    """To so many significant digits, but never to less than a whole number."""
    return float(round(value) if value >= 10**digits else f"{value:.{digits}g}")


def number(value, digits=2):
    value = rounded(value, digits)
    return f"{value:,.0f}" if value >= 10 ** (digits - 1) else f"{value:#.{digits}g}"


def seconds(value):
    return number(value, 3)


def ratio(above, below):
    """The quotient of the times as they are printed, so that a reader gets the same."""
    return number(rounded(above, 3) / rounded(below, 3))


def megabytes(timing):
    return f"{timing['megabytes']:,.0f}" if "megabytes" in timing else ""


def processor():
    cpuinfo = Path("/proc/cpuinfo")
    rows = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [row.split(":", 1)[1].strip() for row in rows if row.startswith("model name")]
    return names[0] if names else platform.machine()


def paragraph(text):
    return textwrap.fill(" ".join(text.split()), 100, break_on_hyphens=False)


def section(title, text, *parts):
    return "\n\n".join([f"{title}\n{'-' * len(title)}", paragraph(text), *parts])


def table(header, rows):
    def line(cells):
        return ", ".join(f'"{cell}"' for cell in cells)

    body = "".join(f"\n   {line(row)}" for row in rows)
    return f".. csv-table::\n   :header: {line(header)}\n{body}"


def our_cells(job, found):
    return [job.name, seconds(found["ours"]["seconds"]), megabytes(found["ours"])]


def beside_peers(measured):
    rows = [
        [
            *our_cells(job, found),
            *(name, seconds(peer["seconds"]), megabytes(peer)),
            ratio(peer["seconds"], found["ours"]["seconds"]),
        ]
        for job, found in measured
        for name, peer in found["peers"].items()
        if peer
    ]
    header = ["Job", "Ours (s)", "Ours (MB)", "Peer", "Peer (s)", "Peer (MB)", "Peer ÷ ours"]
    text = """Each peer ran straight after our job, in the same way. A long file has 64 channels
        and lasts ten minutes at 500 Hz."""
    return section("Beside other libraries", text, table(header, rows))


def beside_baselines(measured):
    rows = [
        [
            *our_cells(job, found),
            job.baseline.program,
            number(job.baseline.seconds, 3),
            "published" if job.baseline.published else "recorded",
            ratio(job.baseline.seconds, found["ours"]["seconds"]),
        ]
        for job, found in measured
        if job.baseline
    ]
    header = ["Job", "Ours (s)", "Ours (MB)", "Program", "Theirs (s)", "Source", "Theirs ÷ ours"]
    text = """These programs are not packaged, and did not run beside ours. A recorded time was
        taken on another day, with one thread of a two-core machine. A published time is from a
        paper. So these ratios are rough."""
    return section("Beside the authors' programs", text, table(header, rows))


def alone(measured):
    rows = [
        our_cells(job, found)
        for job, found in measured
        if not job.baseline and not any(found["peers"].values())
    ]
    text = """A first fit includes Numba's compilation, which is then kept on disk. Where no cache
        can be written, every process compiles again."""
    return section("Other jobs", text, table(["Job", "Time (s)", "Memory (MB)"], rows))


def scaling(measured):
    def rows(first, cell):
        return [
            [job.name, first(ours), *(cell(large[s], ours) if s in large else "" for s in SIZES)]
            for job, found in measured
            if (large := found.get("tenfold")) and (ours := found["ours"])
        ]

    tenfold = [f"10 × {size}" for size in SIZES]
    times = rows(
        lambda ours: seconds(ours["seconds"]),
        lambda large, ours: ratio(large["seconds"], ours["seconds"]),
    )
    return section(
        "Ten times the size",
        """One size at a time is made ten times as large. The first table gives the factor by
        which the time grows. Each method's page says what its algorithm requires.""",
        table(["Job", "Time (s)", *tenfold], times),
        "The second gives the peak memory in MB. What grows is mostly the input and the output.",
        table(["Job", "As it is", *tenfold], rows(megabytes, lambda large, _: megabytes(large))),
    )


def remarks(measured):
    lines = [
        textwrap.fill(f"- {job.name}: {note}.", 100, subsequent_indent="  ")
        for job, found in measured
        if (note := found["ours"]["note"])
    ]
    return section("Remarks", "These come from the same calls as the times.", "\n".join(lines))


def page(measured):
    """The text of the page, from pairs of a job and what was found for it."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "scikit-learn", "MNE"))
    parts = [
        ".. The command below writes this page. Its text is in tests/benchmarks/_page.py.",
        "Performance\n===========",
        f".. code-block:: sh\n\n   {COMMAND}",
        paragraph(
            f"""These are wall times on {os.cpu_count()} cores ({processor()}), with Python
            {platform.python_version()}, {libraries}. Each job has a process of its own. A time is
            the best of up to five calls, and of one or two if a call takes seconds. Memory is the
            peak of that process, data and Python included. Sizes are in the order of the data's
            axes, subjects first. For studies that do not fit in memory, see :doc:`large`."""
        ),
        *(part(measured) for part in (beside_peers, beside_baselines, alone, scaling, remarks)),
    ]
    return "\n\n".join(parts) + "\n"
