"""An ONNX file as onnx's own checker and shape inference see it."""

import onnx
from onnx import TensorProto

TYPE_NAMES = {TensorProto.FLOAT: "FP32", TensorProto.FLOAT16: "FP16", TensorProto.BFLOAT16: "BF16"}


def type_name(code):
    return TYPE_NAMES.get(code) or TensorProto.DataType.Name(code)


def check_in_full(folder):
    """By path, so that the external data is looked for. `full_check` adds strict inference of every type."""
    onnx.checker.check_model(folder / "model.onnx", full_check=True)


def read_graph(folder):
    return Graph(onnx.load(folder / "model.onnx", load_external_data=False))


def dimensions(value):
    """Numbers where they are fixed, and names where they are not."""
    return [dim.dim_param or dim.dim_value for dim in value.type.tensor_type.shape.dim]


def attributes(node):
    values = {item.name: onnx.helper.get_attribute_value(item) for item in node.attribute}
    return {name: value.decode() if isinstance(value, bytes) else value for name, value in values.items()}


class Graph:
    def __init__(self, model):
        self.model = onnx.shape_inference.infer_shapes(
            model, check_type=True, strict_mode=True, data_prop=True
        )
        graph = self.model.graph
        self.nodes, self.inputs, self.outputs = graph.node, graph.input, graph.output
        self.constants = {tensor.name: tensor for tensor in graph.initializer} | {
            node.output[0]: attributes(node).get("value") for node in graph.node if node.op_type == "Constant"
        }
        values = {
            item.name: item.type.tensor_type for item in (*graph.input, *graph.value_info, *graph.output)
        }
        self.types = {name: type_name(value.elem_type) for name, value in values.items()}
        self.ranks = {name: len(value.shape.dim) for name, value in values.items() if value.HasField("shape")}
        for tensor in graph.initializer:
            self.types[tensor.name], self.ranks[tensor.name] = type_name(tensor.data_type), len(tensor.dims)

    def of_kind(self, *kinds):
        return [node for node in self.nodes if node.op_type in kinds]

    def readers(self, nodes):
        names = {name for node in nodes for name in node.output}
        return [node for node in self.nodes if names.intersection(node.input)]

    def computed_from(self, source):
        """The names of all that depends on the values of `source`, and not only on its shape."""
        names = {source}
        for node in self.nodes:
            if node.op_type != "Shape" and names.intersection(node.input):
                names.update(node.output)
        return names

    def result_types(self, nodes):
        return {self.types[node.output[0]] for node in nodes}
