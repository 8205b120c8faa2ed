"""How the kernels are compiled and cached. All that reaches into numba's compiler is here."""

import functools
import hashlib
import math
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
    compiled = numba.njit(**_OPTIONS | defaults | options)(function)
    template_for = compiled.get_call_template

    def for_any_value(arguments: Any, keywords: Any) -> Any:
        """numba would compile the function again for each constant that it is called with."""
        return template_for(tuple(map(types.unliteral, arguments)), keywords)

    compiled.get_call_template = for_any_value
    return cast(Function, compiled)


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


def instruction(result: Any, emit: Callable[..., Any]) -> Callable[[Function], Function]:
    """Make calls to a stub, in kernels, stand for the LLVM code that `emit` writes.

    `result` is a numba type, or makes a signature of the arguments' types as one does. `emit` takes
    numba's context, builder, signature and arguments.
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
# Eight float64 values are another such type. The two do not mix.
LANES64 = 8


class Lanes(Protocol):
    """A number on the right of an operator stands for that number in every lane."""

    def __add__(self, other: "Lanes | float") -> "Lanes": ...
    def __sub__(self, other: "Lanes | float") -> "Lanes": ...
    def __mul__(self, other: "Lanes | float") -> "Lanes": ...
    def __truediv__(self, other: "Lanes | float") -> "Lanes": ...


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, number: Any, count: int) -> None:
        super().__init__(f"Lanes{number.bitwidth}")
        self.number, self.count = number, count


_TYPE, _TYPE64 = _LanesType(types.float32, LANES), _LanesType(types.float64, LANES64)
_VECTOR, _VECTOR64 = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.DoubleType(), LANES64)
_INDEX = ir.IntType(32)


@register_model(_LanesType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR if numba_type == _TYPE else _VECTOR64)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(order))(order))


def _vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    lanes = next(k for k in (signature.return_type, *signature.args) if isinstance(k, _LanesType))

    def widen(value: Any, kind: Any) -> Any:
        single = context.cast(builder, value, kind, lanes.number)
        empty = context.get_value_type(lanes)(ir.Undefined)
        first = builder.insert_element(empty, single, _INDEX(0))
        return _shuffle(builder, first, [0] * lanes.count)

    pairs = zip(arguments, signature.args, strict=True)
    return [value if kind == lanes else widen(value, kind) for value, kind in pairs]


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, index_kind = signature.args[:2]
    is_chunked = kind.dtype == types.float32
    assert (kind.layout, kind.ndim) == ("C", len(index_kind) + is_chunked)
    array = context.make_array(kind)(context, builder, arguments[0])
    given = zip(cgutils.unpack_tuple(builder, arguments[1]), index_kind, strict=True)
    index = [context.cast(builder, value, of, types.intp) for value, of in given]
    offset = index[0]
    for size, place in zip(cgutils.unpack_tuple(builder, array.shape)[1:], index[1:], strict=False):
        offset = builder.add(builder.mul(offset, size), place)
    if is_chunked:
        return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [offset])
    return builder.bitcast(builder.gep(array.data, [offset]), _VECTOR64.as_pointer())


def _as_first(*kinds: Any) -> Any:
    return kinds[0](*kinds) if isinstance(kinds[0], _LanesType) else None


def _define_operator(symbol: Callable[..., Any], name: str) -> None:
    @infer_global(symbol)
    class Typing(AbstractTemplate):  # type: ignore[misc]
        def generic(self, kinds: Any, _: Any) -> Any:
            return _as_first(*kinds)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = _vectors(context, builder, signature, arguments)
        return getattr(builder, name)(*operands, flags=["contract"])

    for other in _LanesType, types.Number:
        lower_builtin(symbol, _LanesType, other)(emit)


for _symbol in operator.add, operator.sub, operator.mul:
    _define_operator(_symbol, f"f{_symbol.__name__}")
_define_operator(operator.truediv, "fdiv")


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
    (vector,), (kind,) = arguments, signature.args
    half = kind.count
    while half := half // 2:
        upper = _shuffle(builder, vector, [lane ^ half for lane in range(kind.count)])
        vector = builder.fadd(vector, upper)
    first = builder.extract_element(vector, _INDEX(0))
    return context.cast(builder, first, kind.number, types.float64)


def _polynomial(builder: Any, x: Any, factors: list[float]) -> Any:
    result = _VECTOR64(factors[-1])
    for factor in reversed(factors[:-1]):
        product = builder.fmul(result, x, flags=["contract"])
        result = builder.fadd(product, _VECTOR64(factor), flags=["contract"])
    return result


def _emit_log(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    # With x = 2^e m and m within a factor sqrt(2) of 1, log m = 2 artanh((m - 1) / (m + 1)).
    words, one = ir.VectorType(ir.IntType(64), LANES64), _VECTOR64(1.0)
    bits, least = builder.bitcast(arguments[0], words), int(np.sqrt(0.5).view(np.int64))
    e = builder.ashr(builder.sub(bits, words(least)), words(52))
    m = builder.bitcast(builder.sub(bits, builder.shl(e, words(52))), _VECTOR64)
    s = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
    series = _polynomial(builder, builder.fmul(s, s), [2 / n for n in range(1, 20, 2)])
    e = builder.sitofp(builder.trunc(e, ir.VectorType(_INDEX, LANES64)), _VECTOR64)
    return builder.fadd(builder.fmul(s, series), builder.fmul(e, _VECTOR64(math.log(2.0))))


def _emit_decay(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    result = _polynomial(builder, arguments[0], [64.0**-n / math.factorial(n) for n in range(8)])
    for _ in range(6):
        result = builder.fmul(result, result)
    counts = builder.fcmp_ordered(">", arguments[0], _VECTOR64(-25.0))
    return builder.select(counts, result, _VECTOR64(0.0))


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


@instruction(_TYPE64, _emit_spread)
def spread64(value: float) -> Lanes:
    """Return `value` in every lane."""
    raise NotImplementedError


@instruction(_TYPE64, _emit_load)
def load64(array: NDArray[np.float64], index: tuple[int, ...]) -> Lanes:
    """Return the LANES64 values from `array[index]` on. No index may be negative."""
    raise NotImplementedError


@instruction(types.none, _emit_store)
def store64(array: NDArray[np.float64], index: tuple[int, ...], value: Lanes) -> None:
    """Set the LANES64 values from `array[index]` on. No index may be negative."""
    raise NotImplementedError


@instruction(_TYPE64, _emit_log)
def log64(value: Lanes) -> Lanes:
    """Return the logarithm of values that are positive, finite and normal."""
    raise NotImplementedError


@instruction(_TYPE64, _emit_decay)
def decay64(value: Lanes) -> Lanes:
    """Return exp(value) to within 1e-13, for values up to 0; but 0 from -25 down."""
    raise NotImplementedError


@instruction(_as_first, _emit_if_above)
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
