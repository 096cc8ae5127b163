# What TensorRT's ONNX parser accepts, for the operators that a decoder can use. TensorRT itself was not run.
#
# From github.com/onnx/onnx-tensorrt:
# - release 10.1 (commit 96e781103cfc4adf4a6bb557e94bac8e693f6f4c): docs/operators.md, onnxOpCheckers.cpp,
#   onnxOpImporters.cpp and importerUtils.cpp;
# - release 10.15: docs/operators.md.
# Where they differ, the stricter one is recorded, so that a graph that passes suits both.
#
# types       of the data: each input and output that `indices` and `conditions` do not name
# indices     inputs that hold indices, axes or shapes, and are INT32 or INT64
# conditions  inputs that are BOOL
# results     types of the outputs, where they are not those of the data
# attributes  those that the importer reads, each with `any`, the values allowed, or a pattern
# constants   inputs that must be initializers or the results of Constant nodes
# required    inputs that ONNX lets a node leave out, and the parser does not when shapes are dynamic
# below       a bound on a constant input's values
# ranks       the rank that an input must have
# outputs     how many a node may have

opsets: { first: 9, last: 20 }
largest_rank: 8
external_data_keys: [location, offset, length, checksum]

types:
  - &float [FP32, FP16, BF16]
  - &number [FP32, FP16, BF16, INT32, INT64]
  - &all [FP32, FP16, BF16, INT32, INT64, BOOL]

operators:
  # Element by element.
  Abs: { types: *number }
  Add: { types: *number }
  Div: { types: *number }
  Max: { types: *number }
  Min: { types: *number }
  Mul: { types: *number }
  Neg: { types: *number }
  Relu: { types: *number }
  Sub: { types: *number }
  Sum: { types: *number }
  Cos: { types: *float }
  Erf: { types: *float }
  Exp: { types: *float }
  Log: { types: *float }
  Pow: { types: *float } # Integers are listed in 10.15 only.
  Reciprocal: { types: *float }
  Sigmoid: { types: *float }
  Sin: { types: *float }
  Sqrt: { types: *float }
  Tanh: { types: *float }
  Gelu: { types: *number, attributes: { approximate: [none, tanh] } }

  # Logic.
  And: { types: [BOOL] }
  Not: { types: [BOOL] }
  Or: { types: [BOOL] }
  Equal: &comparison { types: *number, results: [[BOOL]] }
  Greater: *comparison
  GreaterOrEqual: *comparison
  IsNaN: *comparison
  Less: *comparison
  LessOrEqual: *comparison
  Where: { types: *all, conditions: [0] }

  # Products, norms and reductions.
  MatMul: { types: *float }
  Gemm:
    types: *float
    attributes: { alpha: any, beta: any, transA: any, transB: any }
    ranks: { 0: 2, 1: 2 }
  Einsum: { types: *float, attributes: { equation: "[a-z,.> -]+" } }
  Softmax: { types: *float, attributes: { axis: any } }
  LayerNormalization: { types: *float, attributes: { axis: any, epsilon: any, stash_type: any }, outputs: 1 }
  ReduceMax: &reduction
    types: *number
    indices: [1]
    constants: [1]
    attributes: { axes: any, keepdims: any, noop_with_empty_axes: any }
  ReduceMean: *reduction
  ReduceMin: *reduction
  ReduceSum: *reduction
  ReduceSumSquare: *reduction
  CumSum: { types: *float, indices: [1], constants: [1], attributes: { exclusive: any, reverse: any } }
  TopK:
    types: *number
    indices: [1]
    constants: [1] # The parser takes a computed K too, but then the bound could not be checked.
    below: { 1: 3840 }
    results: [*number, [INT64]]
    attributes: { axis: any, largest: any, sorted: [1] }

  # Making, moving and choosing values.
  Cast: { types: *all, attributes: { to: any } }
  Concat: { types: *all, attributes: { axis: any } }
  Constant: { types: *all, attributes: { value: any } }
  ConstantOfShape: { types: *all, indices: [0], attributes: { value: any } }
  Expand: { types: *all, indices: [1], ranks: { 1: 1 } }
  Flatten: { types: *all, attributes: { axis: any } }
  Gather: { types: *all, indices: [1], attributes: { axis: any } }
  GatherElements: { types: *all, indices: [1], attributes: { axis: any } }
  Identity: { types: *all }
  OneHot: { types: *all, indices: [0, 1], constants: [1], attributes: { axis: any } }
  Range: { types: [FP32, INT32, INT64] } # The documentation lists 16-bit floats, which the importer refuses.
  Reshape: { types: *all, indices: [1], attributes: { allowzero: any } }
  # Any other reduction needs a plugin.
  ScatterElements: { types: *number, indices: [1], attributes: { axis: any, reduction: [none] } }
  ScatterND: { types: *number, indices: [1] }
  Shape: { types: *all, results: [[INT64]], attributes: { start: any, end: any } }
  Slice: { types: *all, indices: [1, 2, 3, 4], constants: [3] }
  Split: { types: *all, indices: [1], attributes: { axis: any, num_outputs: any } }
  Squeeze: { types: *all, indices: [1], constants: [1], required: [1] }
  Tile: { types: *all, indices: [1] }
  Transpose: { types: *all, attributes: { perm: any } }
  Trilu: { types: *all, indices: [1], attributes: { upper: any } }
  Unsqueeze: { types: *all, indices: [1], constants: [1] }
