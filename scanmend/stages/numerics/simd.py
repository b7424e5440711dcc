"""This module gives Numba kernels SIMD vectors of float32, as LLVM vector values.

Numba does not vectorise short loops or loops that exit early, such as patch distances and sparse stencils.
LLVM compiles these explicit vectors to whatever instructions the processor has.

`load4(array, i)` reads four elements from flat index i of a C-contiguous array, with no bounds check, and `store`
writes them. `splat4(x)` repeats a number. Vectors do arithmetic with each other, and with a number on the right.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

Vector = Any
_FLOAT = ir.FloatType()
_INDEX = ir.IntType(32)


class FloatVector(types.Type):  # type: ignore[misc]
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"FloatVector({count})")


class _FloatVectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: FloatVector) -> None:
        super().__init__(manager, vector, ir.VectorType(_FLOAT, vector.count))


register_model(FloatVector)(_FloatVectorModel)


def _address(context: Any, builder: Any, signature: Any, args: Any, count: int) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), ir.VectorType(_FLOAT, count).as_pointer())


def _shuffle(builder: Any, vector: Any, indices: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(indices)), indices))


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, count: int) -> Any:
    if isinstance(kind, FloatVector):
        return value
    empty = ir.Constant(ir.VectorType(_FLOAT, count), None)
    first = builder.insert_element(empty, context.cast(builder, value, kind, types.float32), _INDEX(0))
    return _shuffle(builder, first, [0] * count)


def _is_contiguous_float32(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _load_intrinsic(count: int) -> Any:
    def load(_: Any, array: Any, index: Any) -> Any:
        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, count), align=4)

        return (FloatVector(count)(array, index), codegen) if _is_contiguous_float32(array) else None

    return intrinsic(load)


def _splat_intrinsic(count: int) -> Any:
    def splat(_: Any, value: Any) -> Any:
        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _broadcast(context, builder, args[0], value, count)

        return FloatVector(count)(value), codegen

    return intrinsic(splat)


def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, vector.count), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, vector), codegen) if _is_contiguous_float32(array) else None


def _elementwise(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def apply(_: Any, left: Any, right: Any) -> Any:
        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return combine(builder, args[0], _broadcast(context, builder, args[1], right, left.count))

        return left(left, right), codegen

    return intrinsic(apply)


def _reduction(combine: Callable[[Any, Any, Any], Any], down_to: int) -> Any:
    def reduce(_: Any, vector: Any) -> Any:
        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = args[0]
            count = vector.count
            while count > down_to:
                count //= 2
                halves = (_shuffle(builder, value, list(range(start, start + count))) for start in (0, count))
                value = combine(builder, *halves)
            return value if down_to > 1 else builder.extract_element(value, _INDEX(0))

        return (FloatVector(down_to) if down_to > 1 else types.float32)(vector), codegen

    return intrinsic(reduce)


def _instruction(name: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=("contract",))


def _selection(comparison: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, left, right: builder.select(builder.fcmp_ordered(comparison, left, right), left, right)


def _overload_operators(name: str, *operators: Any) -> None:
    apply = _elementwise(_instruction(name))

    def implementation(left: Any, right: Any) -> Any:
        def run(left: Any, right: Any) -> Any:
            return apply(left, right)

        return run if isinstance(left, FloatVector) else None

    for each in operators:
        overload(each, jit_options={"forceinline": True})(implementation)


_overload_operators("fadd", operator.add, operator.iadd)
_overload_operators("fsub", operator.sub, operator.isub)
_overload_operators("fmul", operator.mul, operator.imul)
_overload_operators("fdiv", operator.truediv)

load4 = _load_intrinsic(4)
load16 = _load_intrinsic(16)
splat4 = _splat_intrinsic(4)
splat16 = _splat_intrinsic(16)
store = intrinsic(_store)
maximum = _elementwise(_selection(">"))
reduce_sum = _reduction(_instruction("fadd"), down_to=1)
reduce_min = _reduction(_selection("<"), down_to=1)
reduce_sum4 = _reduction(_instruction("fadd"), down_to=4)  # adds up four-channel pixels, channel by channel
