"""Short float32 vectors for kernels, as LLVM vector values.

Numba's own vectoriser gives up on short loops and on loops that stop early, which is what patch
distances and sparse stencils are. LLVM lowers these to whatever the processor has.

`load4(array, i)` reads four elements from flat index i of a C-contiguous array, with no bounds check.
Vectors add, subtract and multiply with each other, and with a number on the right.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

Vector = Any
_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)


class Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"Lanes({count})")


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(_FLOAT, lanes.count))


register_model(Lanes)(_LanesModel)


def _address(context: Any, builder: Any, signature: Any, args: Any, count: int) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), ir.VectorType(_FLOAT, count).as_pointer())


def _shuffle(builder: Any, vector: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks))


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, count: int) -> Any:
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(ir.VectorType(_FLOAT, count), None)
    first = builder.insert_element(empty, context.cast(builder, value, kind, types.float32), _INDEX(0))
    return _shuffle(builder, first, [0] * count)


def _is_plain(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _loader(count: int) -> Any:
    def load(_: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, count), align=4)

        return (Lanes(count)(array, index), emit) if _is_plain(array) else None

    return intrinsic(load)


def _splatter(count: int) -> Any:
    def splat(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _broadcast(context, builder, args[0], value, count)

        return Lanes(count)(value), emit

    return intrinsic(splat)


def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, vector.count), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, vector), emit) if _is_plain(array) else None


def _elementwise(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return combine(builder, args[0], _broadcast(context, builder, args[1], right, left.count))

        return left(left, right), emit

    return intrinsic(apply)


def _reduction(combine: Callable[[Any, Any, Any], Any], down_to: int) -> Any:
    def reduce(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value, count = args[0], vector.count
            while count > down_to:
                count //= 2
                halves = (_shuffle(builder, value, list(range(start, start + count))) for start in (0, count))
                value = combine(builder, *halves)
            return value if down_to > 1 else builder.extract_element(value, _INDEX(0))

        return (Lanes(down_to) if down_to > 1 else types.float32)(vector), emit

    return intrinsic(reduce)


def _instruction(name: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=("contract",))


def _selection(comparison: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, left, right: builder.select(builder.fcmp_ordered(comparison, left, right), left, right)


def _define(name: str, *operators: Any) -> None:
    apply = _elementwise(_instruction(name))

    def choose(left: Any, right: Any) -> Any:
        def run(left: Any, right: Any) -> Any:
            return apply(left, right)

        return run if isinstance(left, Lanes) else None

    for each in operators:
        overload(each, jit_options={"forceinline": True})(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)

load4, load16 = _loader(4), _loader(16)
splat4, splat16 = _splatter(4), _splatter(16)
store = intrinsic(_store)
larger = _elementwise(_selection(">"))
total = _reduction(_instruction("fadd"), down_to=1)
least = _reduction(_selection("<"), down_to=1)
fold4 = _reduction(_instruction("fadd"), down_to=4)  # sums pixels of four channels, channel by channel
