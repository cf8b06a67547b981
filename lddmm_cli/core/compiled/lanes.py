"""Define a SIMD value for numba: one number, or one point, from each of WIDTH paths.

With it a loop over landmark pairs reads like its formula, and is vectorised across paths by construction
rather than at the compiler's discretion. `Lanes(1)` is a number and `Lanes(d)` a point. `+ - * /` work
between them and with floats, and broadcast as in NumPy.

In memory a value is `(rows, WIDTH)`. Loads take `like`, a tuple whose length fixes `rows` at compile time.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
ONE = (0,)

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)
_FUSE = ("contract",)  # Allows fused multiply-add, and no other liberty.
_REGROUP = (*_FUSE, "reassoc", "nsz")  # Lets the compiler collect factors too. NaN and infinity keep their meaning.

# 2^r on |r| <= 1/2, to 2e-14.
_EXP2 = np.polynomial.Chebyshev.interpolate(np.exp2, 9, domain=[-0.5, 0.5]).convert(kind=np.polynomial.Polynomial).coef


class Lanes(types.Type):
    def __init__(self, rows: int) -> None:
        self.rows = rows
        super().__init__(f"Lanes({rows})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.ArrayType(_VECTOR, kind.rows))


def _broadcast(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _split(builder: Any, value: Any, rows: int) -> list[Any]:
    if not isinstance(value.type, ir.ArrayType):
        return [_broadcast(builder, value)] * rows
    return [builder.extract_value(value, row % value.type.count) for row in range(rows)]


def _constant(like: Any, number: float) -> Any:
    return like.type([float(number)] * WIDTH) if like.type == _VECTOR else like.type(float(number))


def _result(*kinds: Any) -> Any:
    rows = [kind.rows for kind in kinds if isinstance(kind, Lanes)]
    return Lanes(max(rows)) if rows else types.float64


def _rowwise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return a code generator that applies `emit` to each row, or once to plain floats."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not isinstance(signature.return_type, Lanes):
            return emit(builder, *args)
        rows = zip(*(_split(builder, arg, signature.return_type.rows) for arg in args), strict=True)
        return cgutils.pack_array(builder, [emit(builder, *row) for row in rows])

    return generate


def _define(operation: Any, instruction: str) -> None:
    def typer(a: Any, b: Any) -> Any:
        return _result(a, b) if isinstance(a, Lanes) or isinstance(b, Lanes) else None

    type_callable(operation)(lambda context: typer)
    generate = _rowwise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_REGROUP))
    for operands in (Lanes, Lanes), (Lanes, types.float64), (types.float64, Lanes):
        lower_builtin(operation, *operands)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, "i" + _name), _instruction)


def _addresses(context: Any, builder: Any, signature: Any, args: Any, rows: int, item: Any) -> list[Any]:
    """Return where the rows of the `args[1]`-th value lie in the contiguous array `args[0]`."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    data = builder.bitcast(data, item.as_pointer())
    first = builder.mul(args[1], args[1].type(rows))
    return [builder.gep(data, [builder.add(first, first.type(r))], source_etype=item) for r in range(rows)]


@intrinsic
def load(typing: Any, array: Any, index: Any, like: Any) -> Any:
    """Return `array.reshape(-1, rows, WIDTH)[index]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _addresses(context, builder, signature, args, len(like), _VECTOR)
        return cgutils.pack_array(builder, [builder.load(at, align=8, typ=_VECTOR) for at in places])

    return Lanes(len(like))(array, types.intp, like), generate


@intrinsic
def spread(typing: Any, array: Any, index: Any, like: Any) -> Any:
    """Return `array.reshape(-1, rows)[index]`, the same in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _addresses(context, builder, signature, args, len(like), ir.DoubleType())
        return cgutils.pack_array(builder, [_broadcast(builder, builder.load(at)) for at in places])

    return Lanes(len(like))(array, types.intp, like), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Set `array.reshape(-1, rows, WIDTH)[index] = value`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        places = _addresses(context, builder, signature, args, value.rows, _VECTOR)
        for at, row in zip(places, _split(builder, args[2], value.rows), strict=True):
            builder.store(row, at, align=8)

    return types.void(array, types.intp, value), generate


@intrinsic
def zero(typing: Any, like: Any) -> Any:
    return Lanes(len(like))(like), lambda *_: ir.ArrayType(_VECTOR, len(like))(None)


@intrinsic
def dot(typing: Any, a: Any, b: Any) -> Any:
    """Return the inner product of two points, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(*(_split(builder, arg, a.rows) for arg in args), strict=True)
        total, *rest = (builder.fmul(x, y, flags=_FUSE) for x, y in pairs)
        for product in rest:
            total = builder.fadd(total, product, flags=_FUSE)
        return cgutils.pack_array(builder, [total])

    return Lanes(1)(a, b), generate


@intrinsic
def any_below(typing: Any, a: Any, limit: Any) -> Any:
    """Tell whether `a < limit` in some lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = builder.fcmp_ordered("<", *(_split(builder, arg, 1)[0] for arg in args))
        return builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))

    return types.boolean(a, types.float64), generate


# The functions below take floats as well, so that one definition of a kernel serves scalar loops too.


@intrinsic
def if_below(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return `then if a < b else otherwise`."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _result(a, b, then, otherwise)(a, b, then, otherwise), _rowwise(emit)


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        name = f"llvm.sqrt.v{WIDTH}f64" if x.type == _VECTOR else "llvm.sqrt.f64"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(x.type, [x.type]), name)
        return builder.call(function, [x])

    return a(a), _rowwise(emit)


@intrinsic
def exp2(typing: Any, a: Any) -> Any:
    """2^a for |a| <= 1000, to 1e-13 relative: a polynomial in r times 2^n, where a = n + r."""

    def emit(builder: Any, x: Any) -> Any:
        # Adding 1.5 * 2^52 rounds to an integer, and leaves that integer in the low bits.
        magic = _constant(x, 1.5 * 2**52)
        rounded = builder.fadd(x, magic)
        r = builder.fsub(x, builder.fsub(rounded, magic))
        value = _constant(x, _EXP2[-1])
        for coefficient in _EXP2[-2::-1]:
            value = builder.fadd(builder.fmul(value, r, flags=_FUSE), _constant(x, coefficient), flags=_FUSE)
        bits = ir.VectorType(ir.IntType(64), WIDTH) if x.type == _VECTOR else ir.IntType(64)
        exponent = builder.shl(builder.bitcast(rounded, bits), bits(52))
        return builder.bitcast(builder.add(builder.bitcast(value, bits), exponent), x.type)

    return a(a), _rowwise(emit)
