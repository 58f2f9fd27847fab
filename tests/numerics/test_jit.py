"""Compiled code is cached until any source that it rests on changes, and disturbs nobody else's."""

import gc
import sys
from importlib import import_module

import numba
import numpy as np
import pytest

from skfda_eeg._numerics import jit

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
HEAD = "from skfda_eeg._numerics.jit import jit\n"


def test_a_change_two_imports_away_is_compiled_again(tmp_path, monkeypatch):
    package = tmp_path / "upgraded"
    package.mkdir()
    (package / "outer.py").write_text(
        f"{HEAD}from .inner import inner\n@jit()\ndef outer(x): return inner(x)"
    )
    (package / "inner.py").write_text(
        f"{HEAD}from .constant import STEP\n@jit()\ndef inner(x): return x + STEP"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def as_a_new_process(step):
        (package / "constant.py").write_text(f"STEP = {step}")
        jit.source_digest.cache_clear()
        with numba.core.event.install_recorder("numba:compile") as compilations:
            result = import_module("upgraded.outer").outer(0)
        for name in [name for name in sys.modules if name.startswith("upgraded")]:
            del sys.modules[name]
        return result, bool(compilations.buffer)

    assert [as_a_new_process(step) for step in (1, 1, 2)] == [(1, True), (1, False), (2, True)]


def test_other_code_can_use_what_numba_compiled_for_ours():
    code = {"np": np}  # functions without a file, which are never cached
    exec("def filled(value): return np.full((2, 1, 1), value)", code)
    exec("def total(value): return inlined(value).sum() + called(value).sum()", code)
    code |= {
        "inlined": jit.jit(inline="always")(code["filled"]),
        "called": jit.jit()(code["filled"]),
    }
    assert jit.jit()(code["total"])(3.0) == 12 and gc.isenabled()
    assert numba.jit(**jit._OPTIONS)(code["filled"])(3.0).sum() == 6
