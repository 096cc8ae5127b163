"""Every node of an exported graph is one that TensorRT's parser lists. TensorRT itself is not run."""

import onnx.parser
import pytest
from onnx.external_data_helper import set_external_data

from support.graphs import Graph
from support.tensorrt import objections

INPUTS = "float[2,4] x, int64[1] n, int64[2,4] i, bool[2,4] b, double[4] d, float[4000] wide"
CONSTANTS = "int64[1] one = {1}, int64[1] most = {3839}, int64[1] many = {3840}, float[4] w = {1, 2, 3, 4}"

# Each is valid ONNX: a node that the parser refuses, the objection, and the nearest node that it takes.
CASES = {
    "operator": ("y = Det(square)", "the operator is not listed", "y = Abs(square)"),
    "data_type": ("y = Add(d, d)", "input 0 is DOUBLE", "y = Add(i, i)"),
    "integer_sum": ("y = CumSum(i, one)", "input 0 is INT64", "y = CumSum(x, one)"),
    "second_input": ("y = Pow(x, i)", "input 1 is INT64", "y = Pow(x, x)"),
    "equal_booleans": ("y = Equal(b, b)", "input 0 is BOOL", "y = Equal(i, i)"),
    "result_type": ("y = Cast<to=11>(x)", "output 0 is DOUBLE", "y = Cast<to=16>(x)"),
    "computed_axes": ("y = ReduceSum(x, n)", "input 1 is not a constant", "y = ReduceSum(x, one)"),
    "sliced_axes": ("y = Slice(x, n, n, n)", "input 3 is not a constant", "y = Slice(x, n, n, one)"),
    "no_axes": ("y = Squeeze(x)", "input 1 is missing", "y = Squeeze(column, one)"),
    "large_k": ("y, z = TopK(wide, many)", "input 1 is not below 3840", "y, z = TopK(wide, most)"),
    "unsorted": ("y, z = TopK<sorted=0>(x, one)", "sorted=0 is not", "y, z = TopK<sorted=1>(x, one)"),
    "attribute": (
        'y = Constant<value_string="a">()',
        "value_string=a is not",
        "y = Constant<value=float{1}>()",
    ),
    "pattern": (
        'y = Einsum<equation="Ab->A">(x)',
        "equation=Ab->A is not",
        'y = Einsum<equation="ab->a">(x)',
    ),
    "outputs": ("y, z = LayerNormalization(x, w)", "output 1 is not", "y = LayerNormalization(x, w)"),
    "rank": ("y = Identity(deep)", "y has rank 9", "y = Identity(x)"),
}


def model_of(node, opset=17):
    inputs = f"{INPUTS}, float[2,2] square, float[2,1] column"
    if "deep" in node:
        inputs += ", float[1,1,1,1,1,1,1,1,1] deep"
    header = f'<ir_version: 8, opset_import: ["": {opset}]>'
    return onnx.parser.parse_model(f"{header} case ({inputs}) => () <{CONSTANTS}> {{ {node} }}")


@pytest.mark.parametrize(("refused", "objection", "accepted"), CASES.values(), ids=CASES)
def test_the_check_refuses_a_node(refused, objection, accepted):
    assert objection in "\n".join(objections(Graph(model_of(refused))))
    assert objections(Graph(model_of(accepted))) == []


def test_the_check_refuses_a_late_opset():
    assert objections(Graph(model_of("y = Abs(x)", opset=21))) == ["opset 21 of ONNX is not listed"]


def test_the_check_refuses_data_outside_the_folder():
    model = model_of("y = Abs(x)")
    weight = model.graph.initializer[-1]
    weight.raw_data = bytes(16)
    set_external_data(weight, "../data")
    assert objections(Graph(model)) == ["w has external data with location=../data"]
