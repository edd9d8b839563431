"""Short vectors for the kernels: eight doubles, or sixteen singles, with + - * / between them and with numbers.

A peak spans about twenty cells. The compiler's own vector loops spend longer than that on getting started, so the
hot loops step through blocks of a fixed width instead. LLVM splits them to suit any processor.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES, SINGLE_LANES = 8, 16
Lanes = Any

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_FLAGS = ("reassoc", "contract", "nsz")


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"lanes({dtype} x {count})")


_DOUBLES, _SINGLES = _LanesType(types.float64, LANES), _LanesType(types.float32, SINGLE_LANES)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count))


def _repeat(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, count), ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_I32, count), [0] * count))


def _pick(builder: Any, first: Any, second: Any, lanes: range) -> Any:
    """These lanes of two vectors that are laid end to end."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_I32, len(lanes)), list(lanes)))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, wanted: _LanesType) -> Any:
    return value if kind == wanted else _repeat(builder, context.cast(builder, value, kind, wanted.dtype), wanted.count)


def _lanes_before(builder: Any, stop: Any, count: int) -> Any:
    numbers = ir.Constant(ir.VectorType(_I32, count), list(range(count)))
    return builder.icmp_signed("<", numbers, _repeat(builder, builder.trunc(stop, _I32), count))


def _keep_loops_plain(builder: Any) -> None:
    """A loop with such a call in it is neither unrolled nor vectorised, and the call is no instruction at all."""
    nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
    builder.call(nothing, [], attrs=("convergent", "readnone", "nounwind"))


def _pointer(context: Any, builder: Any, kind: Any, arguments: Any, count: int) -> tuple[Any, Any]:
    _keep_loops_plain(builder)
    vector = ir.VectorType(context.get_data_type(kind.dtype), count)
    data = context.make_array(kind)(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer()), vector


def _is_flat(array: Any) -> bool:
    """An index counts through all the rows of a matrix."""
    return isinstance(array, types.Array) and array.layout == "C"


def _lanes_between(builder: Any, first: Any, stop: Any) -> Any:
    return builder.and_(_lanes_before(builder, stop, LANES), builder.not_(_lanes_before(builder, first, LANES)))


def _masked_load(builder: Any, pointer: Any, vector: Any, mask: Any, bits: int) -> Any:
    given = [pointer, _I32(4), mask, ir.Constant(vector, None)]
    function = ir.FunctionType(vector, [value.type for value in given])
    name = f"llvm.masked.load.v{vector.count}f{bits}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, function, name), given)


@intrinsic  # type: ignore[untyped-decorator]
def load(_: Any, array: Any, index: Any) -> Any:
    """Eight values from `index` on, as doubles. They must all lie within the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, vector = _pointer(context, builder, array, arguments, LANES)
        loaded = builder.load(pointer, align=4, typ=vector)
        return loaded if array.dtype == types.float64 else builder.fpext(loaded, context.get_value_type(_DOUBLES))

    return (_DOUBLES(array, types.int64), generate) if _is_flat(array) else None


@intrinsic  # type: ignore[untyped-decorator]
def load_some(_: Any, array: Any, index: Any, count: Any) -> Any:
    """As many as `count` values of the array's own type, and zeros after them. Nothing else is touched."""
    kind = {types.float64: _DOUBLES, types.float32: _SINGLES}[array.dtype]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, vector = _pointer(context, builder, array, arguments, kind.count)
        mask = _lanes_before(builder, arguments[2], kind.count)
        return _masked_load(builder, pointer, vector, mask, kind.dtype.bitwidth)

    return (kind(array, types.int64, types.int64), generate) if _is_flat(array) else None


@intrinsic  # type: ignore[untyped-decorator]
def load_between(_: Any, singles: Any, index: Any, first: Any, stop: Any) -> Any:
    """As doubles: the lanes from `first` to before `stop`, and zeros in the others. Nothing else is touched."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, vector = _pointer(context, builder, singles, arguments, LANES)
        loaded = _masked_load(builder, pointer, vector, _lanes_between(builder, *arguments[2:]), 32)
        return builder.fpext(loaded, context.get_value_type(_DOUBLES))

    is_fit = _is_flat(singles) and singles.dtype == types.float32
    return (_DOUBLES(singles, types.int64, types.int64, types.int64), generate) if is_fit else None


@intrinsic  # type: ignore[untyped-decorator]
def load_spaced(_: Any, doubles: Any, index: Any, step: Any) -> Any:
    """Eight values that are `step` apart, as in a column. They must all lie within the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _keep_loops_plain(builder)
        data = context.make_array(doubles)(context, builder, arguments[0]).data
        lanes = ir.Constant(context.get_value_type(_DOUBLES), ir.Undefined)
        for lane in range(LANES):
            place = builder.add(arguments[1], builder.mul(arguments[2], _I64(lane)))
            lanes = builder.insert_element(lanes, builder.load(builder.gep(data, [place])), _I32(lane))
        return lanes

    is_fit = _is_flat(doubles) and doubles.dtype == types.float64
    return (_DOUBLES(doubles, types.int64, types.int64), generate) if is_fit else None


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Eight doubles, rounded if the array holds singles."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, vector = _pointer(context, builder, array, arguments, LANES)
        stored = arguments[2] if array.dtype == types.float64 else builder.fptrunc(arguments[2], vector)
        builder.store(stored, pointer, align=4)
        return context.get_dummy_value()

    return (types.void(array, types.int64, _DOUBLES), generate) if _is_flat(array) else None


@intrinsic  # type: ignore[untyped-decorator]
def repeated(_: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeat(builder, arguments[0], LANES)

    return _DOUBLES(types.float64), generate


@intrinsic  # type: ignore[untyped-decorator]
def ones_between(_: Any, first: Any, stop: Any) -> Any:
    """1 in the lanes from `first` to before `stop`, and 0 in the others."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        ones, zeros = (ir.Constant(context.get_value_type(_DOUBLES), [value] * LANES) for value in (1.0, 0.0))
        return builder.select(_lanes_between(builder, *arguments), ones, zeros)

    return _DOUBLES(types.int64, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def positive_part(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zeros = ir.Constant(arguments[0].type, None)
        return builder.select(builder.fcmp_ordered("<", arguments[0], zeros), zeros, arguments[0])

    return lanes(lanes), generate


@intrinsic  # type: ignore[untyped-decorator]
def where_less(_: Any, left: Any, right: Any, if_so: Any, if_not: Any) -> Any:
    """For each lane, `if_so` where `left` is less than `right`. Each may be eight doubles or a number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(arguments, signature.args, strict=True)
        lanes = [_as_lanes(context, builder, value, kind, _DOUBLES) for value, kind in given]
        return builder.select(builder.fcmp_ordered("<", *lanes[:2]), *lanes[2:])

    return _DOUBLES(left, right, if_so, if_not), generate


@intrinsic  # type: ignore[untyped-decorator]
def interpolate(_: Any, doubles: Any, places: Any) -> Any:
    """Between the neighbours of eight fractional indices. These must lie from 0 to before the last index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = arguments[1]
        whole = builder.fptosi(places, ir.VectorType(_I32, LANES))
        # Each pair of neighbours is one load, which is quicker than a gather instruction.
        joined = []
        for lane in range(LANES):
            index = builder.zext(builder.extract_element(whole, _I32(lane)), _I64)
            pointer, pair = _pointer(context, builder, doubles, (arguments[0], index), 2)
            joined.append(builder.load(pointer, align=8, typ=pair))
        while len(joined) > 2:
            both = range(2 * joined[0].type.count)
            joined = [_pick(builder, low, high, both) for low, high in zip(joined[::2], joined[1::2], strict=True)]
        below, above = (_pick(builder, joined[0], joined[1], range(first, 2 * LANES, 2)) for first in (0, 1))
        fraction = builder.fsub(places, builder.sitofp(whole, places.type))
        return builder.fadd(below, builder.fmul(fraction, builder.fsub(above, below), flags=_FLAGS), flags=_FLAGS)

    is_fit = _is_flat(doubles) and doubles.dtype == types.float64
    return (_DOUBLES(doubles, _DOUBLES), generate) if is_fit else None


@intrinsic  # type: ignore[untyped-decorator]
def total(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, count = arguments[0], lanes.count
        while count := count // 2:
            vector = builder.fadd(*[_pick(builder, vector, vector, range(k, k + count)) for k in (0, count)])
        return context.cast(builder, builder.extract_element(vector, _I32(0)), lanes.dtype, types.float64)

    return types.float64(lanes), generate


@intrinsic  # type: ignore[untyped-decorator]
def largest(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, count = arguments[0], LANES
        while count := count // 2:
            low, high = (_pick(builder, vector, vector, range(k, k + count)) for k in (0, count))
            vector = builder.select(builder.fcmp_ordered("<", low, high), high, low)
        return builder.extract_element(vector, _I32(0))

    return types.float64(_DOUBLES), generate


@intrinsic  # type: ignore[untyped-decorator]
def choose(_: Any, condition: Any, if_so: Any, if_not: Any) -> Any:
    """Between two numbers, without a jump: noise makes a jump impossible to predict."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(*arguments)

    return types.float64(types.boolean, types.float64, types.float64), generate


@intrinsic  # type: ignore[untyped-decorator]
def entry(_: Any, array: Any, index: Any) -> Any:
    """array[index], without the check for a negative index."""
    kind = types.int64 if isinstance(array.dtype, types.Integer) else array.dtype

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _keep_loops_plain(builder)
        data = context.make_array(array)(context, builder, arguments[0]).data
        return context.cast(builder, builder.load(builder.gep(data, [arguments[1]])), array.dtype, kind)

    return (kind(array, types.int64), generate) if _is_flat(array) else None


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start fetching a cache line that will be read once. The index may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = [_pointer(context, builder, array, arguments, LANES)[0], _I32(0), _I32(0), _I32(1)]
        function = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        builder.call(cgutils.get_or_insert_function(builder.module, function, "llvm.prefetch.p0"), given)
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


def _define(operations: tuple[Any, ...], instruction: str) -> None:
    def result_type(left: Any, right: Any) -> Any:
        kinds = {kind for kind in (left, right) if not isinstance(kind, types.Number)}
        return kinds.pop() if kinds in ({_DOUBLES}, {_SINGLES}) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(arguments, signature.args, strict=True)
        operands = [_as_lanes(context, builder, value, kind, signature.return_type) for value, kind in given]
        return getattr(builder, instruction)(*operands, flags=_FLAGS)

    for operation in operations:
        type_callable(operation)(lambda _: result_type)
        for operands in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
            lower_builtin(operation, *operands)(generate)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul,), "fmul")
_define((operator.truediv,), "fdiv")
