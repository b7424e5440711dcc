"""The first nine blocks of DINOv2-small (Oquab et al., 2023), which stay frozen.

The graph is written without the weights, which scanmend reads from their publisher's file. The training runs the very
same graph, so the decoder learns from the rounding errors that it will meet.
"""

from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper

WIDTH, HEADS, PATCH, GRID = 384, 6, 14, 37
TAPS = (3, 6, 9)  # the blocks whose tokens are the features
FEATURES = WIDTH * len(TAPS)
STRIDE = 16  # pixels for each token; the picture is reduced by 14/16, so that the decoder's strides are powers of two
MEAN, DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
PROJECTION = "embeddings.patch_embeddings.projection"
EPSILON = 1e-6


def graph(weights: dict[str, NDArray[Any]]) -> onnx.ModelProto:
    """Describe the encoder from the input "image" to the output "tokens". It keeps only the shapes of the weights."""
    build = _Builder(weights)
    grid = build("Div", build("Shape", "image", start=2), [STRIDE])
    tokens = build.embedded("image", grid)
    features = []
    for block in range(TAPS[-1]):
        tokens = build.block(tokens, f"encoder.layer.{block}")
        if block + 1 in TAPS:
            features.append(build("LayerNormalization", tokens, np.ones(WIDTH, np.float32), epsilon=EPSILON))
    patches = build("Slice", build("Concat", *features, axis=2), [1], [2**31], [1])
    planes = build("Transpose", patches, perm=[0, 2, 1])
    build("Reshape", planes, build("Concat", [1, FEATURES], grid, axis=0))
    build.nodes[-1].output[0] = "tokens"
    image = helper.make_tensor_value_info("image", TensorProto.FLOAT, [1, 3, "y", "x"])
    output = helper.make_tensor_value_info("tokens", TensorProto.FLOAT, [1, FEATURES, "rows", "columns"])
    made = helper.make_graph(build.nodes, "encoder", [image], [output], list(build.initializers.values()))
    opsets = [helper.make_opsetid("", 17), helper.make_opsetid("com.microsoft", 1)]
    return helper.make_model(made, opset_imports=opsets, ir_version=8)


class _Builder:
    """Calling it adds a node and gives the name of its output. An input that is not a name becomes a constant."""

    def __init__(self, weights: dict[str, NDArray[Any]]) -> None:
        self.weights = weights
        self.nodes: list[onnx.NodeProto] = []
        self.initializers: dict[str, TensorProto] = {}

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        names = [each if isinstance(each, str) else self._constant(each) for each in inputs]
        output = f"step{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [output], output, **attributes))
        return output

    def weight(self, name: str) -> str:
        """Declare a weight that is supplied when the model is loaded."""
        values = self.weights[name]
        tensor = TensorProto(name=name, data_type=helper.np_dtype_to_tensor_dtype(values.dtype), dims=values.shape)
        tensor.data_location = TensorProto.EXTERNAL
        tensor.external_data.add(key="location", value="model.safetensors")
        self.initializers[name] = tensor
        return name

    def embedded(self, image: str, grid: str) -> str:
        size = self("Concat", [1, 3], self("Mul", grid, [PATCH]), axis=0)
        image = self("Resize", image, "", "", size, mode="linear")
        mean, deviation = (np.array(each, np.float32)[:, None, None] for each in (MEAN, DEVIATION))
        image = self("Div", self("Sub", image, mean), deviation)
        weight = self.weight(f"{PROJECTION}.weight")
        bias = self.weight(f"{PROJECTION}.bias")
        patches = self("Conv", image, weight, bias, strides=[PATCH, PATCH])
        positions = self.weight("embeddings.position_embeddings")
        listed = self("Transpose", self("Slice", positions, [1], [2**31], [1]), perm=[0, 2, 1])
        square = self("Reshape", listed, [1, WIDTH, GRID, GRID])
        fitted = self("Resize", square, "", "", self("Concat", [1, WIDTH], grid, axis=0), mode="cubic")
        patches = self("Transpose", self("Reshape", self("Add", patches, fitted), [1, WIDTH, -1]), perm=[0, 2, 1])
        first = self("Add", self.weight("embeddings.cls_token"), self("Slice", positions, [0], [1], [1]))
        return self("Concat", first, patches, axis=1)

    def block(self, tokens: str, name: str) -> str:
        normed = self._normed(tokens, f"{name}.norm1")
        parts = [self._linear(normed, f"{name}.attention.attention.{part}") for part in ("query", "key", "value")]
        mixed = self("MultiHeadAttention", *parts, num_heads=HEADS, domain="com.microsoft")
        attended = self._linear(mixed, f"{name}.attention.output.dense")
        tokens = self("Add", tokens, self("Mul", attended, self.weight(f"{name}.layer_scale1.lambda1")))
        hidden = self._linear(self._normed(tokens, f"{name}.norm2"), f"{name}.mlp.fc1")
        change = self._linear(self("Gelu", hidden, domain="com.microsoft"), f"{name}.mlp.fc2")
        return self("Add", tokens, self("Mul", change, self.weight(f"{name}.layer_scale2.lambda1")))

    def _normed(self, tokens: str, name: str) -> str:
        weight = self.weight(f"{name}.weight")
        bias = self.weight(f"{name}.bias")
        return self("LayerNormalization", tokens, weight, bias, epsilon=EPSILON)

    def _linear(self, values: str, name: str) -> str:
        """Multiply in 8 bits, which takes a third less time."""
        rounded = self.weight(f"{name}.weight")
        step = self.weight(f"{name}.weight.step")
        # A few tokens are far larger than the rest, so each is scaled by itself before it is rounded.
        scale = self("ReduceMax", self("Abs", values), axes=[2])
        product = self("DynamicQuantizeMatMul", self("Div", values, scale), rounded, step, domain="com.microsoft")
        return self("Add", self("Mul", product, scale), self.weight(f"{name}.bias"))

    def _constant(self, value: Any) -> str:
        name = f"constant{len(self.initializers)}"
        self.initializers[name] = numpy_helper.from_array(np.asarray(value), name)
        return name
