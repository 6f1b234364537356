"""Machine operations that numba does not offer: raw addresses and 128-bit integers.

An address is a uint64. A 128-bit integer is a (low, high) pair of uint64, in two's complement.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_I32, _I64, _I128 = ir.IntType(32), ir.IntType(64), ir.IntType(128)
_WORD = types.uint64
_PAIR = types.UniTuple(_WORD, 2)
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def pointer_to(builder: Any, address: Any, kind: Any) -> Any:
    """An address as a pointer, in generated code.

    numba inlines a function as it stands after machine code was made for it. By then LLVM may have
    rewritten `start + offset` as the pointer `offset`, moved by `start`. Where the caller's offset
    is 0 that looks like a use of null, and LLVM would delete the code around it.
    """
    set.add(builder.function.attributes, "null_pointer_is_valid")  # llvmlite does not list it.
    return builder.inttoptr(address, kind.as_pointer())


def _join(builder: Any, low: Any, high: Any) -> Any:
    return builder.or_(builder.zext(low, _I128), builder.shl(builder.zext(high, _I128), _I128(64)))


def _halves(context: Any, builder: Any, wide: Any) -> Any:
    halves = [builder.trunc(wide, _I64), builder.trunc(builder.lshr(wide, _I128(64)), _I64)]
    return context.make_tuple(builder, _PAIR, halves)


def _loader(kind: Any) -> Callable[..., Any]:
    def load(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value = builder.load(pointer_to(builder, arguments[0], kind), align=1)
            return builder.zext(value, _I64)

        return _WORD(_WORD), generate

    return _intrinsic(load)


load_32 = _loader(_I32)
load_64 = _loader(_I64)


@_intrinsic
def add_float_at(_: Any, address: Any, value: Any) -> Any:
    """Add a float64 to the one at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = pointer_to(builder, arguments[0], ir.DoubleType())
        builder.store(builder.fadd(builder.load(pointer), arguments[1]), pointer)

    return types.void(_WORD, types.float64), generate


@_intrinsic
def add_wide_at(_: Any, address: Any, low: Any, high: Any) -> Any:
    """Add a 128-bit integer to the one at an address: one add, and one add with carry."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = pointer_to(builder, arguments[0], _I128)
        total = builder.add(builder.load(pointer, align=8), _join(builder, *arguments[1:]))
        builder.store(total, pointer, align=8)

    return types.void(_WORD, _WORD, _WORD), generate


@_intrinsic
def add_pair_at(_: Any, address: Any, source: Any) -> Any:
    """Add the two words at `source` to the two at `address`, in one vector instruction."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointers = [pointer_to(builder, each, ir.VectorType(_I64, 2)) for each in arguments]
        total = builder.add(*(builder.load(pointer, align=8) for pointer in pointers))
        builder.store(total, pointers[0], align=8)

    return types.void(_WORD, _WORD), generate


@_intrinsic
def add_wide(_: Any, low: Any, high: Any, other_low: Any, other_high: Any) -> Any:
    """The sum of two 128-bit integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = builder.add(_join(builder, *arguments[:2]), _join(builder, *arguments[2:]))
        return _halves(context, builder, total)

    return _PAIR(_WORD, _WORD, _WORD, _WORD), generate


@_intrinsic
def multiply_wide(_: Any, left: Any, right: Any) -> Any:
    """The full product of two uint64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.mul(*(builder.zext(factor, _I128) for factor in arguments))
        return _halves(context, builder, product)

    return _PAIR(_WORD, _WORD), generate


@_intrinsic
def leading_zeros(_: Any, word: Any) -> Any:
    """How many of a word's top bits are zero: 64 for zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], ir.IntType(1)(0))

    return _WORD(_WORD), generate


@_intrinsic
def trailing_zeros(_: Any, word: Any) -> Any:
    """How many of a word's low bits are zero: 64 for zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return _WORD(_WORD), generate


@_intrinsic
def swap_bytes(_: Any, word: Any) -> Any:
    """A word with its bytes in reverse order."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bswap(arguments[0])

    return _WORD(_WORD), generate


@_intrinsic
def bits_of(_: Any, value: Any) -> Any:
    """The bits of a float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], _I64)

    return _WORD(types.float64), generate


@_intrinsic
def float_of(_: Any, bits: Any) -> Any:
    """The float64 that has these bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.DoubleType())

    return types.float64(_WORD), generate


@_intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Start fetching the cache line at an address. Any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = pointer_to(builder, arguments[0], ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [place.type, _I32, _I32, _I32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [place.type], kind)
        builder.call(function, [place, _I32(0), _I32(3), _I32(1)])

    return types.void(_WORD), generate
