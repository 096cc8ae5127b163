"""Hold a graph against the table of what TensorRT's ONNX parser accepts."""

import re
from pathlib import Path

import yaml
from onnx import numpy_helper

from support.graphs import attributes

TABLE = yaml.safe_load(Path(__file__).with_name("tensorrt_parser.yaml").read_text())


def given(names):
    """ONNX writes an omitted input or output as an empty name."""
    return {index: name for index, name in enumerate(names) if name}


def input_types(rule, index):
    if index in rule.get("indices", ()):
        return ["INT32", "INT64"]
    return ["BOOL"] if index in rule.get("conditions", ()) else rule["types"]


def input_objections(graph, rule, index, name):
    if graph.types[name] not in input_types(rule, index):
        yield f"input {index} is {graph.types[name]}"
    if index in rule.get("ranks", {}) and graph.ranks.get(name) != rule["ranks"][index]:
        yield f"input {index} is not known to have rank {rule['ranks'][index]}"
    if index in rule.get("constants", ()) and name not in graph.constants:
        yield f"input {index} is not a constant"
    elif (bound := rule.get("below", {}).get(index)) and largest(graph.constants[name]) >= bound:
        yield f"input {index} is not below {bound}"


def largest(tensor):
    return numpy_helper.to_array(tensor).max()


def output_objections(graph, rule, index, name):
    if index >= rule.get("outputs", index + 1):
        yield f"output {index} is not supported"
    if graph.types[name] not in (rule["results"][index] if "results" in rule else rule["types"]):
        yield f"output {index} is {graph.types[name]}"


def allows(choices, value):
    if isinstance(choices, list):
        return value in choices
    return choices == "any" or re.fullmatch(choices, value)


def node_objections(graph, node):
    rule = None if node.domain else TABLE["operators"].get(node.op_type)
    if rule is None:
        yield "the operator is not listed"
        return
    for index, name in given(node.input).items():
        yield from input_objections(graph, rule, index, name)
    for index in set(rule.get("required", ())) - given(node.input).keys():
        yield f"input {index} is missing"
    for index, name in given(node.output).items():
        yield from output_objections(graph, rule, index, name)
    for name, value in attributes(node).items():
        if not allows(rule.get("attributes", {}).get(name, []), value):
            yield f"{name}={value} is not listed"


def file_objections(graph):
    opsets = TABLE["opsets"]
    for opset in graph.model.opset_import:
        if opset.domain or not opsets["first"] <= opset.version <= opsets["last"]:
            yield f"opset {opset.version} of {opset.domain or 'ONNX'} is not listed"
    yield from (
        f"{name} has rank {rank}" for name, rank in graph.ranks.items() if rank > TABLE["largest_rank"]
    )
    for tensor in graph.model.graph.initializer:
        for entry in tensor.external_data:
            if entry.key not in TABLE["external_data_keys"] or "../" in entry.value:
                yield f"{tensor.name} has external data with {entry.key}={entry.value}"


def objections(graph):
    found = list(file_objections(graph))
    for node in graph.nodes:
        found += [f"{node.op_type} {node.output[0]}: {text}" for text in node_objections(graph, node)]
    return found
