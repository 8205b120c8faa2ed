"""How the kernels are compiled and cached. All that reaches into numba's compiler is here."""

import functools
import hashlib
import operator
import sys
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Protocol, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model
from numpy.typing import NDArray

_CLOCK_MONOTONIC = 6 if sys.platform == "darwin" else 1
Function = TypeVar("Function", bound=Callable[..., Any])

# Without fastmath, a function rounds alike in every kernel that it is compiled into.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}


def _source_digest() -> str:
    package = Path(__file__).parent
    sources = [*sorted(package.glob("*.py")), package.parent / "model" / "phase_states.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


_DIGEST = _source_digest()


class _LowerCompactly(Lower):  # type: ignore[misc]
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


class _Part(JITCodeLibrary):  # type: ignore[misc]
    """A helper's code, which is optimised by itself and becomes machine code only in a kernel.

    numba would do both anew for all that it calls, at every level of calling.
    """

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def finalize(self) -> None:
        self._optimize_final_module()
        for library in dict.fromkeys(self._linking_libraries):
            self._reload_init.update(library._reload_init)
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


@register_pass(mutates_CFG=True, analysis_only=False)
class _CompactLowering(NativeLowering):  # type: ignore[misc]
    _name = "irsctl_compact_lowering"
    lowering_class = _LowerCompactly

    def run_pass(self, state: Any) -> Any:
        if state.flags.no_cpython_wrapper:
            state.library = _Part(state.targetctx.codegen(), state.func_id.func_qualname)
        return super().run_pass(state)


class _Compact(CompilerBase):  # type: ignore[misc]
    """Leaves loops as they are written. Unrolling the short ones only makes compiling slow."""

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_CompactLowering if step is NativeLowering else step, text)
            for step, text in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


def _internal(function: Function, **options: Any) -> Function:
    # Without its runtime, numba counts no references, which cost an atomic operation each.
    defaults = {"no_cpython_wrapper": True, "_nrt": False, "pipeline_class": _Compact}
    return cast(Function, numba.njit(**_OPTIONS | defaults | options)(function))


def helper(function: Function) -> Function:
    """Compile a function that only other kernels call, and that makes or returns no array."""
    return _internal(function)


def inlined(function: Function) -> Function:
    """Compile a `helper` that is part of an inner loop."""
    return _internal(function, forceinline=True)


def vectorised(function: Function) -> Function:
    """Compile a `helper` whose loops LLVM is to vectorise, or a part of such a loop."""
    return _internal(function, pipeline_class=Compiler, fastmath={"contract"})


def summing(function: Function) -> Function:
    """Compile a `vectorised` helper that may add its terms in any order."""
    return _internal(function, pipeline_class=Compiler, fastmath={"contract", "reassoc"})


def allocating(function: Function) -> Function:
    """Compile a function that only other kernels call, and that makes arrays."""
    return _internal(function, _nrt=True)


def merged(function: Function) -> Function:
    """Make a function part of its only caller, as each level compiles all below it once more."""
    return _internal(function, inline="always")


def instruction(result: Any, emit: Callable[..., Any]) -> Callable[[Function], Function]:
    """Make calls to a stub, in kernels, stand for the LLVM code that `emit` writes.

    `result` is a numba type; `emit` takes numba's context, builder, signature and arguments.
    """

    def define(stub: Function) -> Function:
        class Typing(AbstractTemplate):  # type: ignore[misc]
            key = staticmethod(stub)

            def generic(self, kinds: Any, _: Any) -> Any:
                return result(*kinds)

        infer_global(stub, numba.types.Function(Typing))
        lower_builtin(stub, numba.types.VarArg(numba.types.Any))(emit)
        return stub

    return define


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep it on disk where that is possible."""
    # numba misses changes to callees in other files, so the cache's name covers all of them.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        compiled = numba.njit(cache=True, pipeline_class=_Compact, **_OPTIONS)(function)
    except RuntimeError:  # no writable directory for the cache
        compiled = numba.njit(pipeline_class=_Compact, **_OPTIONS)(function)
    return cast(Function, compiled)


@functools.cache
def unchecked(compiled: Function) -> Function:
    """Return a kernel's one compiled form, which spares working out the arguments' types.

    They must be of just the types that it was first called with.
    """
    (only,) = cast(Any, compiled).overloads.values()
    return cast(Function, only.entry_point)


# Sixteen float32 values are one numba type, so that a kernel is vectorised by construction. LLVM
# splits the lanes over whatever registers the processor has. Sums are taken in a fixed order, so
# the answer does not depend on their width. None of this can be called from Python.
LANES = 16
# C-contiguous, with LANES values on the last axis.
LaneArray = NDArray[np.float32]


class Lanes(Protocol):
    """A number on the right of an operator stands for that number in every lane."""

    def __add__(self, other: "Lanes | float") -> "Lanes": ...
    def __sub__(self, other: "Lanes | float") -> "Lanes": ...
    def __mul__(self, other: "Lanes | float") -> "Lanes": ...


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_TYPE = _LanesType("Lanes")
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)


@register_model(_LanesType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, LANES)(order))


def _vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    def widen(value: Any, kind: Any) -> Any:
        single = context.cast(builder, value, kind, types.float32)
        first = builder.insert_element(_VECTOR(ir.Undefined), single, _INDEX(0))
        return _shuffle(builder, first, [0] * LANES)

    pairs = zip(arguments, signature.args, strict=True)
    return [value if kind == _TYPE else widen(value, kind) for value, kind in pairs]


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, index_kind = signature.args[:2]
    assert (kind.dtype, kind.layout, kind.ndim) == (types.float32, "C", len(index_kind) + 1)
    array = context.make_array(kind)(context, builder, arguments[0])
    given = zip(cgutils.unpack_tuple(builder, arguments[1]), index_kind, strict=True)
    index = [context.cast(builder, value, of, types.intp) for value, of in given]
    offset = index[0]
    for size, place in zip(cgutils.unpack_tuple(builder, array.shape)[1:], index[1:], strict=False):
        offset = builder.add(builder.mul(offset, size), place)
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [offset])


def _define_operator(symbol: Callable[..., Any], name: str) -> None:
    @infer_global(symbol)
    class Typing(AbstractTemplate):  # type: ignore[misc]
        def generic(self, kinds: Any, _: Any) -> Any:
            return _TYPE(*kinds) if kinds[0] == _TYPE else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = _vectors(context, builder, signature, arguments)
        return getattr(builder, name)(*operands, flags=["contract"])

    for other in _LanesType, types.Number:
        lower_builtin(symbol, _LanesType, other)(emit)


for _symbol in operator.add, operator.sub, operator.mul:
    _define_operator(_symbol, f"f{_symbol.__name__}")


def _emit_spread(*call: Any) -> Any:
    return _vectors(*call)[0]


def _emit_load(context: Any, builder: Any, *call: Any) -> Any:
    return builder.load(_address(context, builder, *call), align=4)


def _emit_store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
    return context.get_dummy_value()


def _emit_if_above(context: Any, builder: Any, *call: Any) -> Any:
    left, right, then, otherwise = _vectors(context, builder, *call)
    return builder.select(builder.fcmp_ordered(">", left, right), then, otherwise)


def _emit_differing(context: Any, builder: Any, *call: Any) -> Any:
    flags = builder.fcmp_ordered("!=", *_vectors(context, builder, *call))
    return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), ir.IntType(64))


def _emit_total(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (vector,), half = arguments, LANES
    while half := half // 2:
        upper = _shuffle(builder, vector, [lane ^ half for lane in range(LANES)])
        vector = builder.fadd(vector, upper)
    return builder.fpext(builder.extract_element(vector, _INDEX(0)), ir.DoubleType())


@instruction(_TYPE, _emit_spread)
def spread(value: float) -> Lanes:
    """Return `value` in every lane."""
    raise NotImplementedError


@instruction(_TYPE, _emit_load)
def load(array: LaneArray, index: tuple[int, ...]) -> Lanes:
    """Return `array[index]`. No index may be negative."""
    raise NotImplementedError


@instruction(types.none, _emit_store)
def store(array: LaneArray, index: tuple[int, ...], value: Lanes) -> None:
    """Set `array[index]`. No index may be negative."""
    raise NotImplementedError


@instruction(_TYPE, _emit_if_above)
def if_above(
    left: Lanes, right: Lanes | float, then: Lanes | float, otherwise: Lanes | float
) -> Lanes:
    """Return `then if left > right else otherwise`, lane by lane."""
    raise NotImplementedError


@instruction(types.int64, _emit_differing)
def differing(left: Lanes, right: Lanes) -> int:
    """Return a number whose bit i says whether lane i differs."""
    raise NotImplementedError


@instruction(types.float64, _emit_total)
def total(value: Lanes) -> float:
    """Return the sum of the lanes."""
    raise NotImplementedError


def _emit_now(context: Any, builder: Any, *_: Any) -> Any:
    # By name, not by address, so that the kernel can be cached.
    word, integer = ir.IntType(64), ir.IntType(32)
    timespec = cgutils.alloca_once(builder, ir.LiteralStructType([word, word]))
    kind = ir.FunctionType(integer, [integer, timespec.type])
    clock_gettime = cgutils.get_or_insert_function(builder.module, kind, "clock_gettime")
    builder.call(clock_gettime, [integer(_CLOCK_MONOTONIC), timespec])
    seconds, nanoseconds = cgutils.unpack_tuple(builder, builder.load(timespec), 2)
    return builder.add(builder.mul(seconds, word(10**9)), nanoseconds)


@instruction(types.int64, _emit_now)
def now_ns() -> int:
    """Return the monotonic clock."""
    raise NotImplementedError
