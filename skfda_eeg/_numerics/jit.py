"""Numba compilation that is quick, and cached under all the source that it rests on."""

import ast
import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar

import numba
from llvmlite import binding as llvm
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.datamodel import default_manager
from numba.core.registry import CPUDispatcher
from numba.core.runtime.context import NRTContext
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, overload

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba compiles its own np.empty, np.dot and so on again for each set of options, so keep to one.
_OPTIONS = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},  # sums vectorise; NaN and infinity keep their meaning
    "no_cfunc_wrapper": True,
}


def jit(**options: Any) -> Callable[[Function], Function]:
    """``numba.njit`` that releases the GIL, and still works in a read-only install.

    A call from Python compiles the function with all that it calls, as one unit that is cached.
    A call from compiled code becomes part of the caller's unit.
    """
    inline = options.pop("inline", "never")
    options = _OPTIONS | options

    def compile_lazily(function: Function) -> Function:
        if numba.config.DISABLE_JIT:
            return function
        unit = _Unit(function, targetoptions=dict(options))
        with suppress(RuntimeError):  # Numba found no folder that it may write to
            unit._cache = _SourceCache(function)

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return unit(*args, **kwargs)

        overload(call, options, strict=False, inline=inline)(lambda *args, **kwargs: function)
        return call  # type: ignore[return-value]

    return compile_lazily


def built_in(
    result_type: Callable[..., Any], write_code: Callable[..., Any]
) -> Callable[[Function], Function]:
    """Give a Python function a form in compiled code that leaves Numba nothing to analyse.

    ``result_type`` takes the types of the arguments, among which strings keep their values.
    ``write_code`` is as for :func:`numba.extending.intrinsic`, which allows no ``*args``.
    """

    def register(function: Function) -> Function:
        class Template(AbstractTemplate):
            key, prefer_literal = function, True

            def generic(self, args: Any, kwargs: Any) -> Any:
                return result_type(*args)(*args)

        infer_global(function, numba.types.Function(Template))
        lower_builtin(function, numba.types.VarArg(numba.types.Any))(write_code)
        return function

    return register


class _SourceCache(FunctionCache):
    """Numba's cache watches a function's own file. This one also watches what that imports."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = source_digest(Path(function.__code__.co_filename))


@cache
def source_digest(path: Path) -> str:
    """Hash a module, this one, and all that they reach by relative imports."""
    sources: dict[Path, bytes] = {}
    waiting = [Path(__file__), path]
    while waiting:
        module = waiting.pop()
        if module not in sources and module.is_file():
            sources[module] = module.read_bytes()
            waiting += _relative_imports(module)
    return hashlib.sha256(b"".join(sources.values())).hexdigest()


@cache
def _relative_imports(path: Path) -> list[Path]:
    """The files that a module's ``from .a import b`` may mean: a.py and a/b.py."""
    found = []
    for node in ast.parse(path.read_bytes()).body:
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            found += [base.with_suffix(".py"), *(base / f"{name.name}.py" for name in node.names)]
    return found


class _Unit(CPUDispatcher):
    """A function that Python calls."""

    def compile(self, signature: Any) -> Any:
        with (
            global_compiler_lock,
            _optimising_once(self.targetctx),
            _replaced(self.typingctx, "resolve_function_type", _remembering),
            _replaced(NRTContext, "get_meminfos", _reading_owners_alone),
        ):
            return super().compile(signature)


@contextmanager
def _optimising_once(context: Any) -> Iterator[None]:
    """Compile with ``_Library``, and without the garbage collector's many idle passes."""
    context.refresh()  # builds Numba's runtime, which does need machine code of its own
    codegen, collecting = context.codegen(), gc.isenabled()
    usual = codegen._library_class
    if all(hasattr(usual, hook) for hook in _Library.HOOKS):
        codegen._library_class = _Library
    gc.disable()
    try:
        yield
    finally:
        codegen._library_class = usual
        if collecting:
            gc.enable()


@contextmanager
def _replaced(owner: Any, name: str, wrap: Callable[[Any], Any]) -> Iterator[None]:
    """Wrap one of Numba's methods for a while, if this version has it."""
    usual = getattr(owner, name, None)
    if usual is None:
        yield
        return
    setattr(owner, name, wrap(usual))
    try:
        yield
    finally:
        setattr(owner, name, usual)


def _remembering(resolve: Any) -> Any:
    """Keep the type of each call, which Numba seeks anew in every pass over a function."""
    known = {}

    def resolve_once(function: Any, args: Any, kwargs: Any) -> Any:
        if kwargs:
            return resolve(function, args, kwargs)
        key = function, *args
        if key not in known:
            known[key] = resolve(function, args, kwargs)
        return known[key]

    return resolve_once


def _reading_owners_alone(find_owners: Any) -> Any:
    """To count a reference to an array Numba reads all its fields, which is a third of its code."""

    def find(runtime: Any, builder: Any, kind: Any, value: Any) -> Any:
        if type(kind) is not numba.types.Array:
            return find_owners(runtime, builder, kind, value)
        model = default_manager[kind]
        return [(model.get_type("meminfo"), model.get(builder, value, "meminfo"))]

    return find


class _Library(JITCodeLibrary):
    """One function's LLVM code, which is optimised only if Python can call it.

    Numba copies a callee into each caller. It optimises every copy and makes machine code of
    it, although only the copy in the outermost function ever runs.
    """

    # A Numba that lacks any of these private methods compiles in its own, slower way.
    HOOKS = ("_optimize_functions", "_optimize_final_module", "_get_module_for_linking")
    _final_module: Any
    _for_callers = None

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        module = self._final_module
        if any(each.name.startswith(("_ZN7cpython", "cfunc.")) for each in module.functions):
            self._optimise(module)
            return
        for each in module.functions:  # several callees may bring the same helper
            if not each.is_declaration and each.linkage == llvm.Linkage.external:
                each.linkage = llvm.Linkage.linkonce_odr
        # Numba goes on to write to the function's environment, so that alone is given an address.
        kept = [each for each in module.global_variables if "NumbaEnv" in each.name]
        self._for_callers = module
        self._final_module = llvm.parse_assembly("\n".join(map(str, kept)))

    def _optimise(self, module: Any) -> None:
        """One pass that vectorises loops but does not unroll them, which would double the code."""
        if numba.version_info.short < (0, 62):  # its LLVM has another kind of pass manager
            super()._optimize_final_module()
            return
        tuning = llvm.create_pipeline_tuning_options(speed_level=min(numba.config.OPT, 2))
        tuning.loop_vectorization, tuning.loop_unrolling = bool(numba.config.LOOP_VECTORIZE), False
        tuning.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(module, builder)

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self._for_callers or super()._get_module_for_linking()
