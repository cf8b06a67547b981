"""Define a SIMD value for numba: one number, or one point, from each of WIDTH paths. Each path has one *lane*.

With it a loop over landmark pairs reads like its formula, and is vectorised across paths by construction
rather than at the compiler's discretion. `Lanes(1)` is a number and `Lanes(d)` a point. `+ - * /` work
between them and with floats, and broadcast as in NumPy.

In memory a value is `(rows, WIDTH)`. Loads take `like`, a tuple whose length fixes `rows` at compile time.

The public functions are numba *intrinsics*, which only compiled code can call. Such a caller leaves out the first
argument, and passes values. The Python function itself runs at compile time and is given their types. It returns a
signature, and a function that writes the LLVM instructions. This low-level interface may change with any release of
numba, which is why `pyproject.toml` bounds its version.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# The paths that a loop takes at a time. A power of two, which fills four AVX2 registers or two of AVX-512. Chunks of
# work are multiples of it, so a change to it changes the shapes that a seed gives.
WIDTH = 16

Axes = tuple[int, ...]  # Only its length matters, which is the number of rows in a value
SCALAR = (0,)  # The `like` of a single number

# Numba has no public classes for these two.
_Context = Any  # The state of its code generation
_Signature = Any  # The types of a call's `args`, and its `return_type`

_Generator = Callable[[_Context, ir.IRBuilder, _Signature, Sequence[ir.Value]], ir.Value | None]
_Intrinsic = tuple[_Signature, _Generator]

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)  # One row of a value
_LANE_INDEX = ir.IntType(32)
_FLOAT_BYTES = 8  # The only alignment that an array from outside is sure to have

# LLVM's flags on an arithmetic instruction
_ALLOW_FUSING = ("contract",)  # Allows fused multiply-add, and no other liberty.
# Lets the compiler collect factors too. NaN and infinity keep their meaning.
_ALLOW_REGROUPING = (*_ALLOW_FUSING, "reassoc", "nsz")

# The bits in the fraction of a float64, by IEEE 754. Those of the exponent lie just above.
_FRACTION_BITS = 52

# The coefficients, lowest first, of a polynomial that gives 2^r on |r| <= 1/2. Its degree of 9 brings it within 2e-14.
_EXP2_SERIES = np.polynomial.Chebyshev.interpolate(np.exp2, 9, domain=[-0.5, 0.5])
_EXP2_COEFFICIENTS = _EXP2_SERIES.convert(kind=np.polynomial.Polynomial).coef


class Lanes(types.Type):
    """Represent, as a numba type, a value of `rows` numbers in each of WIDTH lanes."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        super().__init__(f"Lanes({rows})")


Number = Lanes | float  # What a function takes if it serves both the loops over lanes and the scalar ones


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    """Tell numba to hold a `Lanes` value as an LLVM array, with a vector for each row."""

    def __init__(self, manager: object, lanes_type: Lanes) -> None:
        super().__init__(manager, lanes_type, ir.ArrayType(_VECTOR, lanes_type.rows))


def _broadcast(builder: ir.IRBuilder, number: ir.Value) -> ir.Value:
    """Return a vector that has one float in every lane."""
    in_first_lane = builder.insert_element(_VECTOR(ir.Undefined), number, _LANE_INDEX(0))
    all_from_first_lane = ir.VectorType(_LANE_INDEX, WIDTH)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, all_from_first_lane)


def _split_rows(builder: ir.IRBuilder, value: ir.Value, rows: int) -> list[ir.Value]:
    """Return a vector for each of so many `rows` of a value. A float, or a value of one row, is repeated."""
    if not isinstance(value.type, ir.ArrayType):
        return [_broadcast(builder, value)] * rows
    return [builder.extract_value(value, row % value.type.count) for row in range(rows)]


def _join_rows(builder: ir.IRBuilder, vectors: Sequence[ir.Value]) -> ir.Value:
    """Return the `Lanes` value whose rows are these vectors."""
    value = ir.ArrayType(_VECTOR, len(vectors))(ir.Undefined)
    for row, vector in enumerate(vectors):
        value = builder.insert_value(value, vector, row)
    return value


def _constant(like: ir.Value, number: float) -> ir.Constant:
    """Return a constant of the same type as `like`, which is a vector or a float."""
    if like.type == _VECTOR:
        return like.type([float(number)] * WIDTH)
    return like.type(float(number))


def _result_type(*operand_types: types.Type) -> types.Type:
    """Return the type to which some operands broadcast: the `Lanes` with the most rows, or else a float."""
    row_counts = [operand.rows for operand in operand_types if isinstance(operand, Lanes)]
    if row_counts:
        return Lanes(max(row_counts))
    return types.float64


def _rowwise(emit: Callable[..., ir.Value]) -> _Generator:
    """Return a code generator that applies `emit(builder, *operands)` to each row, or once to plain floats."""

    def generate(context: _Context, builder: ir.IRBuilder, signature: _Signature, args: Sequence[ir.Value]) -> ir.Value:
        if not isinstance(signature.return_type, Lanes):
            return emit(builder, *args)

        rows_by_argument = [_split_rows(builder, arg, signature.return_type.rows) for arg in args]
        results = [emit(builder, *operands) for operands in zip(*rows_by_argument, strict=True)]
        return _join_rows(builder, results)

    return generate


def _define_operator(operation: Callable[..., object], instruction: str) -> None:
    """Make a binary operator work on two `Lanes`, or on one and a float, by the LLVM `instruction` of that name."""

    def infer_type(a: types.Type, b: types.Type) -> types.Type | None:
        if isinstance(a, Lanes) or isinstance(b, Lanes):
            return _result_type(a, b)
        return None

    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
        return getattr(builder, instruction)(a, b, flags=_ALLOW_REGROUPING)

    type_callable(operation)(lambda context: infer_type)
    generate = _rowwise(emit)
    for operand_types in [(Lanes, Lanes), (Lanes, types.float64), (types.float64, Lanes)]:
        lower_builtin(operation, *operand_types)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.isub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.imul, "fmul")
_define_operator(operator.truediv, "fdiv")
_define_operator(operator.itruediv, "fdiv")


def _row_addresses(
    context: _Context,
    builder: ir.IRBuilder,
    signature: _Signature,
    args: Sequence[ir.Value],
    *,
    rows: int,
    row_type: ir.Type,
) -> list[ir.Value]:
    """Return a pointer to each row of one value in a contiguous array of values.

    The first two of a call's `args` are the array and the value's index. Each value has so many `rows`, of `row_type`.
    """
    array, index = args[:2]
    array_struct = context.make_array(signature.args[0])(context, builder, array)
    data = builder.bitcast(array_struct.data, row_type.as_pointer())
    first_row = builder.mul(index, index.type(rows))

    addresses = []
    for row in range(rows):
        offset = builder.add(first_row, first_row.type(row))
        addresses.append(builder.gep(data, [offset], source_etype=row_type))
    return addresses


@intrinsic
def load(typing_context: object, array: types.Array, index: types.Integer, like: types.UniTuple) -> _Intrinsic:
    """Return `array.reshape(-1, len(like), WIDTH)[index]`, as lanes."""

    def generate(context: _Context, builder: ir.IRBuilder, signature: _Signature, args: Sequence[ir.Value]) -> ir.Value:
        addresses = _row_addresses(context, builder, signature, args, rows=len(like), row_type=_VECTOR)
        vectors = [builder.load(address, align=_FLOAT_BYTES, typ=_VECTOR) for address in addresses]
        return _join_rows(builder, vectors)

    return_type = Lanes(len(like))
    return return_type(array, types.intp, like), generate


@intrinsic
def load_broadcast(
    typing_context: object, array: types.Array, index: types.Integer, like: types.UniTuple
) -> _Intrinsic:
    """Return `array.reshape(-1, len(like))[index]`, the same in every lane."""

    def generate(context: _Context, builder: ir.IRBuilder, signature: _Signature, args: Sequence[ir.Value]) -> ir.Value:
        addresses = _row_addresses(context, builder, signature, args, rows=len(like), row_type=ir.DoubleType())
        vectors = [_broadcast(builder, builder.load(address)) for address in addresses]
        return _join_rows(builder, vectors)

    return_type = Lanes(len(like))
    return return_type(array, types.intp, like), generate


@intrinsic
def store(typing_context: object, array: types.Array, index: types.Integer, value: Lanes) -> _Intrinsic:
    """Set `array.reshape(-1, rows, WIDTH)[index] = value`, for a value of so many rows."""

    def generate(context: _Context, builder: ir.IRBuilder, signature: _Signature, args: Sequence[ir.Value]) -> None:
        addresses = _row_addresses(context, builder, signature, args, rows=value.rows, row_type=_VECTOR)
        vectors = _split_rows(builder, args[2], value.rows)
        for address, vector in zip(addresses, vectors, strict=True):
            builder.store(vector, address, align=_FLOAT_BYTES)

    return types.void(array, types.intp, value), generate


@intrinsic
def zero(typing_context: object, like: types.UniTuple) -> _Intrinsic:
    """Return a value of `len(like)` rows that is zero in every lane."""

    def generate(context: _Context, builder: ir.IRBuilder, signature: _Signature, args: Sequence[ir.Value]) -> ir.Value:
        return ir.ArrayType(_VECTOR, len(like))(None)

    return_type = Lanes(len(like))
    return return_type(like), generate


@intrinsic
def dot(typing_context: object, a: Lanes, b: Lanes) -> _Intrinsic:
    """Return the inner product of two points, lane by lane."""

    def generate(context: _Context, builder: ir.IRBuilder, signature: _Signature, args: Sequence[ir.Value]) -> ir.Value:
        a_rows = _split_rows(builder, args[0], a.rows)
        b_rows = _split_rows(builder, args[1], a.rows)
        products = [builder.fmul(x, y, flags=_ALLOW_FUSING) for x, y in zip(a_rows, b_rows, strict=True)]
        total = products[0]
        for product in products[1:]:
            total = builder.fadd(total, product, flags=_ALLOW_FUSING)
        return _join_rows(builder, [total])

    return_type = Lanes(1)
    return return_type(a, b), generate


@intrinsic
def any_below(typing_context: object, a: Lanes, limit: types.Float) -> _Intrinsic:
    """Tell whether the number `a` is below the float `limit` in any lane."""

    def generate(context: _Context, builder: ir.IRBuilder, signature: _Signature, args: Sequence[ir.Value]) -> ir.Value:
        (values,) = _split_rows(builder, args[0], 1)
        (limits,) = _split_rows(builder, args[1], 1)
        is_below = builder.fcmp_ordered("<", values, limits)
        bits_type = ir.IntType(WIDTH)  # One bit for each lane
        return builder.icmp_unsigned("!=", builder.bitcast(is_below, bits_type), bits_type(0))

    return types.boolean(a, types.float64), generate


# The functions below take floats as well, so that one definition of a kernel serves scalar loops too.


@intrinsic
def if_below(
    typing_context: object, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type
) -> _Intrinsic:
    """Return `then if a < b else otherwise`, lane by lane and without a branch."""

    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, then: ir.Value, otherwise: ir.Value) -> ir.Value:
        is_below = builder.fcmp_ordered("<", a, b)
        return builder.select(is_below, then, otherwise)

    return_type = _result_type(a, b, then, otherwise)
    return return_type(a, b, then, otherwise), _rowwise(emit)


@intrinsic
def sqrt(typing_context: object, a: types.Type) -> _Intrinsic:
    """Return the square root of `a`, lane by lane."""

    def emit(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
        name = f"llvm.sqrt.v{WIDTH}f64" if x.type == _VECTOR else "llvm.sqrt.f64"
        function = builder.module.declare_intrinsic(name, fnty=ir.FunctionType(x.type, [x.type]))
        return builder.call(function, [x])

    return_type = a
    return return_type(a), _rowwise(emit)


@intrinsic
def exp2(typing_context: object, a: types.Type) -> _Intrinsic:
    """Return 2^a, lane by lane, to a relative error of 1e-13. It is right only for |a| <= 1000.

    With a = n + r for the nearest integer n, it is a polynomial in r, times 2^n.
    """

    def emit(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
        # Adding 1.5 * 2^52 rounds to an integer, and leaves that integer in the low bits.
        offset = _constant(x, 1.5 * 2**_FRACTION_BITS)
        offset_plus_n = builder.fadd(x, offset)
        n = builder.fsub(offset_plus_n, offset)
        r = builder.fsub(x, n)

        # Horner's rule gives 2^r.
        power = _constant(x, _EXP2_COEFFICIENTS[-1])
        for coefficient in _EXP2_COEFFICIENTS[-2::-1]:
            product = builder.fmul(power, r, flags=_ALLOW_FUSING)
            power = builder.fadd(product, _constant(x, coefficient), flags=_ALLOW_FUSING)

        # Adding n to the bits of the exponent multiplies by 2^n.
        bits_type = ir.VectorType(ir.IntType(64), WIDTH) if x.type == _VECTOR else ir.IntType(64)
        n_as_exponent = builder.shl(builder.bitcast(offset_plus_n, bits_type), bits_type(_FRACTION_BITS))
        result_bits = builder.add(builder.bitcast(power, bits_type), n_as_exponent)
        return builder.bitcast(result_bits, x.type)

    return_type = a
    return return_type(a), _rowwise(emit)
