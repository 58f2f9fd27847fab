"""Modules that have moved since a release, under whose old names pickles still look.

It stands apart from ``_base`` because ``import skfda_eeg`` must install it, and load no more.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Old name -> new name. Add a row when a module that defines a stored class moves; remove none.
MOVED_MODULES = {
    "skfda_eeg._sampling": "skfda_eeg.bayes._chains",
}


class _Forwarder:
    """An import hook that answers for an old name with the module at the new one."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED_MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED_MODULES[module.__name__])


def forward_moved_modules() -> None:
    """Install the hook after Python's own, so that it sees only names that no file has."""
    sys.meta_path.append(_Forwarder())
