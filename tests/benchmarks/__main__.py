"""Run the benchmarks beside their peers: python -m tests.benchmarks [module ...]"""

import argparse
import json
import pkgutil
import sys
from pathlib import Path

import tests.benchmarks
from tests.benchmarks._measure import jobs_of, measure
from tests.benchmarks._page import megabytes, page, ratio, seconds


def run(module, index, job, scaling):
    """Measure a job, its peers and its tenfold sizes, and print each as it comes."""
    ours = measure(module, index)
    print(f"{job.name}\n  {seconds(ours['seconds'])} s, {megabytes(ours)} MB  {ours['note']}")
    found = {"ours": ours, "peers": {}, "tenfold": {}}

    def beside(name, other):
        print(f"  {name}: {seconds(other)} s, {ratio(other, ours['seconds'])} times ours")

    if job.baseline:
        beside(f"{job.baseline.program}, not run here", job.baseline.seconds)
    for name in job.peers:
        found["peers"][name] = peer = measure(module, index, name)
        beside(name, peer["seconds"]) if peer else print(f"  {name}: not installed")
    for size in job.scales if scaling else ():
        found["tenfold"][size] = large = measure(module, index, **{size: 10})
        beside(f"10 × {size}, {megabytes(large)} MB", large["seconds"])
    return found


def main():
    found = pkgutil.iter_modules(tests.benchmarks.__path__)
    modules = [module.name for module in found if not module.name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modules", nargs="*", default=modules, help=f"any of {modules}")
    parser.add_argument("--only", default="", help="jobs whose name holds this text")
    parser.add_argument("--skip", help="leave out jobs whose name holds this text")
    parser.add_argument("--slow", action="store_true", help="add the jobs that take minutes")
    parser.add_argument("--scaling", action="store_true", help="add ten times each size in turn")
    parser.add_argument("--page", type=Path, help="write the performance page to this file")
    parser.add_argument("--resume", type=Path, help="a file that keeps the finished jobs")
    given = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)

    done = json.loads(given.resume.read_text()) if given.resume and given.resume.exists() else {}
    measured = []
    for module in given.modules:
        for index, job in enumerate(jobs_of(module)):
            skipped = (given.skip and given.skip in job.name) or (job.slow and not given.slow)
            if skipped or given.only not in job.name:
                continue
            if job.name not in done:
                done[job.name] = run(module, index, job, given.scaling)
                if given.resume:
                    given.resume.write_text(json.dumps(done))
            measured.append((job, done[job.name]))
    if given.page:
        given.page.write_text(page(measured), encoding="utf-8")


if __name__ == "__main__":
    main()
