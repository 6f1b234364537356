"""Four float64 at once, for the kernels whose loops are too short for LLVM to vectorise well.

Lanes have +, - and *. They become whatever vector instructions the processor has. An address here
is an int64 count of bytes, and need not be aligned.
"""

import operator
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

from sketchcore._kernels.compile import array, inline
from sketchcore._kernels.intrinsics import pointer_to

LANES = 4
Rows: TypeAlias = Annotated[NDArray[np.float64], array("float64", 2, layout="A")]
RowsIn: TypeAlias = Annotated[NDArray[np.float64], array("float64", 2, layout="A", readonly=True)]

_LINE, _HUGE_PAGE = 64, 1 << 21
_I32, _I64, _DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_INDICES = ir.VectorType(_I32, LANES)
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def padded(width: int) -> int:
    """The least multiple of `LANES` that is at least `width`."""
    return -(-width // LANES) * LANES


def aligned_zeros(height: int, width: int) -> NDArray[np.float64]:
    """An `aligned` matrix of zeros."""
    return aligned(np.zeros, height, width)


def aligned(allocate: Callable[[int], Any], height: int, width: int) -> NDArray[np.float64]:
    """A C-ordered matrix that starts on a cache line, so that whole lanes never straddle two.

    A large one covers whole huge pages, which NumPy asks Linux for from 4 MiB up. With small
    pages, the faults on a sketch's first use can take as long as reading the input.
    """
    size = 8 * height * width
    unit = _HUGE_PAGE if size >= _HUGE_PAGE // 2 else _LINE
    cells: NDArray[np.float64] = allocate((-(-size // unit) + 1) * unit // 8)
    skip = -cells.ctypes.data % unit // 8
    return cells[skip : skip + height * width].reshape(height, width)


def has_plain_rows(matrix: NDArray[Any]) -> bool:
    """Whether each row is a run of native float64, which lanes can be loaded from."""
    adjacent = matrix.shape[1] <= 1 or matrix.strides[1] == 8
    return bool(matrix.dtype == np.float64 and matrix.flags.aligned and adjacent)


def _arithmetic(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @_intrinsic
    def compute(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return _LANES(_LANES, _LANES), generate

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares the two signatures.
        return (lambda left, right: compute(left, right)) if left == right == _LANES else None

    overload(operation, jit_options={"forceinline": True})(choose)


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")


def _call(builder: Any, name: str, result: Any, arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _spread(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, LANES)(None)
    return builder.shuffle_vector(builder.insert_element(empty, value, _I32(0)), empty, _INDICES(0))


@_intrinsic
def spread(_: Any, value: Any) -> Any:
    """One number in every lane."""
    return _LANES(types.float64), lambda context, builder, _, given: _spread(builder, given[0])


@_intrinsic
def lane(_: Any, lanes: Any, index: Any) -> Any:
    """The number in one lane."""
    signature = types.float64(_LANES, types.int64)
    return signature, lambda context, builder, _, given: builder.extract_element(*given)


@_intrinsic
def load(_: Any, address: Any) -> Any:
    """The four numbers at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(pointer_to(builder, arguments[0], _VECTOR), align=8)

    return _LANES(types.int64), generate


@_intrinsic
def store(_: Any, address: Any, lanes: Any) -> Any:
    """Write four numbers at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[1], pointer_to(builder, arguments[0], _VECTOR), align=8)

    return types.void(types.int64, _LANES), generate


def _in_part(builder: Any, count: Any, action: Callable[[int], None]) -> None:
    """Generate `action(k)` for the k from 1 to 4 that equals `count`."""
    done = builder.append_basic_block()
    whole = builder.append_basic_block()
    switch = builder.switch(count, whole)
    for used in range(1, LANES + 1):
        block = whole if used == LANES else builder.append_basic_block()
        if used < LANES:
            switch.add_case(_I64(used), block)
        builder.position_at_end(block)
        action(used)
        builder.branch(done)
    builder.position_at_end(done)


@_intrinsic
def load_first(_: Any, address: Any, count: Any) -> Any:
    """The `count` numbers at an address, 1 to 4, then zeros. Memory after them is not touched."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = cgutils.alloca_once(builder, _VECTOR)

        def read(used: int) -> None:
            kind = ir.VectorType(_DOUBLE, used)
            part = builder.load(pointer_to(builder, arguments[0], kind), align=8)
            order = _INDICES([min(index, used) for index in range(LANES)])
            builder.store(builder.shuffle_vector(part, kind(None), order), result)

        _in_part(builder, arguments[1], read)
        return builder.load(result)

    return _LANES(types.int64, types.int64), generate


@_intrinsic
def store_first(_: Any, address: Any, count: Any, lanes: Any) -> Any:
    """Write the first `count` lanes, 1 to 4, at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def write(used: int) -> None:
            order = ir.VectorType(_I32, used)(list(range(used)))
            part = builder.shuffle_vector(arguments[2], arguments[2], order)
            builder.store(part, pointer_to(builder, arguments[0], part.type), align=8)

        _in_part(builder, arguments[1], write)

    return types.void(types.int64, types.int64, _LANES), generate


@_intrinsic
def multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """left * right + addend, in one instruction where the processor has it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "llvm.fmuladd.v4f64", _VECTOR, arguments)

    return _LANES(_LANES, _LANES, _LANES), generate


@_intrinsic
def product_error(_: Any, left: Any, right: Any) -> Any:
    """Exactly what rounding takes from the product of two float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rounded = builder.fneg(builder.fmul(*arguments))
        return _call(builder, "llvm.fma.f64", _DOUBLE, [*arguments, rounded])

    return types.float64(types.float64, types.float64), generate


@_intrinsic
def hadamard_across(_: Any, lanes: Any) -> Any:
    """The Hadamard transform of the four lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        for bit in (1, 2):
            partner = builder.shuffle_vector(value, value, _INDICES([i ^ bit for i in range(4)]))
            signs = _VECTOR([-1.0 if i & bit else 1.0 for i in range(4)])
            value = _call(builder, "llvm.fmuladd.v4f64", _VECTOR, [value, signs, partner])
        return value

    return _LANES(_LANES), generate


@inline
def address_of(cells: Any) -> Any:
    """Where an array starts. Only an argument of the kernel is sure to outlive its address."""
    return np.int64(cells.ctypes.data)


@inline
def add_multiple(target: int, source: int, weight: float, width: int) -> None:
    """Add `weight` times a row of `width` numbers to a row that is padded to whole lanes."""
    weights = spread(weight)
    whole = 8 * (width & -LANES)
    offset = 0
    while offset < whole:
        store(target + offset, multiply_add(load(source + offset), weights, load(target + offset)))
        offset += 8 * LANES
    if width & (LANES - 1):
        last = load_first(source + whole, width & (LANES - 1))
        store(target + whole, multiply_add(last, weights, load(target + whole)))


@inline
def copy_multiple(target: int, source: int, weight: float, width: int) -> None:
    """Set a row of `width` numbers to `weight` times another, or times itself."""
    weights = spread(weight)
    whole = 8 * (width & -LANES)
    for offset in range(0, whole, 8 * LANES):
        store(target + offset, load(source + offset) * weights)
    rest = width & (LANES - 1)
    if rest:
        store_first(target + whole, rest, load_first(source + whole, rest) * weights)
