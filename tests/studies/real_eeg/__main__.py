"""Run the studies of every module here, or the ones named."""

import argparse
import importlib
import pkgutil

from tests.studies import real_eeg


def main():
    modules = [m.name for m in pkgutil.iter_modules(real_eeg.__path__) if m.name[0] != "_"]
    parser = argparse.ArgumentParser(
        description=real_eeg.__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"of {modules}, or module.study; by default all")
    parser.add_argument("--runs", type=int, help="runs in each row, in place of the study's own")
    arguments = parser.parse_args()

    for name in arguments.names or modules:
        module, _, wanted = name.partition(".")
        if module not in modules:
            parser.error(f"{module} is none of {modules}")
        studies = importlib.import_module(f"{real_eeg.__name__}.{module}").STUDIES
        chosen = [study for study in studies if wanted in ("", study.__name__)]
        if not chosen:
            parser.error(f"{wanted} is none of {[study.__name__ for study in studies]}")
        for study in chosen:
            summary = (study.__doc__ or "").partition("\n")[0]
            print(f"\n{module}.{study.__name__}: {summary}", flush=True)
            study(**({"runs": arguments.runs} if arguments.runs else {}))


if __name__ == "__main__":
    main()
