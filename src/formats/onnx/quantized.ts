// Quantized weights as initializers, and the DequantizeLinear nodes that an engine fuses into its products.
import { product } from "../../base/collections.js";
import type { DType, FloatType } from "../../base/dtype.js";
import { present } from "../../base/errors.js";
import type { GraphBuilder } from "../../containers/onnx/builder.js";
import {
  type ElementType,
  externalInitializer,
  type Initializer,
  type Model,
} from "../../containers/onnx/proto.js";
import type { Slot } from "../../layout/placement.js";
import { denseTensor, type StoredTensor, sizeOf } from "../../layout/storage.js";
import { type Convention, type PartName, SCHEMES, WHOLE } from "../../quant/convention.js";
import { foldPacked } from "../../quant/fold.js";
import type { Quantization } from "../../quant/module.js";
import { type PackedSlot, partHeaders, planeOf } from "../../quant/pack.js";
import type { Catalogue } from "../packer.js";
import { DATA_FILE } from "./names.js";

const weight = (dtype: DType): Convention["codes"] => ({ suffix: ".weight", dtypes: [dtype] });
const scale = (dtype: DType, form: "matrix" | "vector" | "scalar"): Convention["scales"] => ({
  suffix: ".weight_scale",
  dtypes: [dtype],
  form,
});

/** NVFP4 is for the weights alone, since only an operator of TensorRT's own quantizes activations to it. */
export const CATALOGUE = {
  fp8: (): Convention => ({
    scheme: "fp8",
    recipe: "modelopt-fp8",
    code: "e4m3",
    packing: "rows",
    block: [WHOLE, WHOLE],
    codes: weight("fp8_e4m3"),
    scales: scale("fp32", "scalar"),
    input: { suffix: ".input_scale", dtypes: ["fp32"], form: "scalar", code: "e4m3", shared: true },
  }),
  int8: ({ scaleType }: Sizes): Convention => ({
    scheme: "int8",
    recipe: "compressed-tensors",
    code: "int8",
    packing: "rows",
    block: [1, WHOLE],
    codes: weight("int8"),
    scales: scale(scaleType, "vector"),
  }),
  int4: ({ groupSize }: Sizes): Convention => ({
    scheme: "int4",
    recipe: "modelopt-int4",
    code: "int4",
    packing: "rows",
    block: [1, groupSize],
    codes: weight("uint8"),
    scales: scale("fp32", "matrix"),
  }),
  nvfp4: (): Convention => ({
    scheme: "nvfp4",
    recipe: "modelopt-nvfp4",
    code: "e2m1",
    packing: "rows",
    block: [1, 16],
    codes: weight("uint8"),
    scales: scale("fp8_e4m3", "matrix"),
    global: { suffix: ".weight_scale_2", dtypes: ["fp32"], form: "scalar" },
  }),
} satisfies Catalogue;

interface Sizes {
  readonly groupSize: number;
  readonly scaleType: FloatType;
}

const CODE_TYPES: Partial<Record<Convention["code"], ElementType>> = {
  e4m3: "fp8_e4m3",
  int8: "int8",
  int4: "int4",
  e2m1: "fp4",
};

/** TensorRT takes scales of at most two axes, so stacked experts are declared as one matrix. */
function declaredShape(
  { slot, convention: { block, global } }: PackedSlot,
  part: PartName,
  stored: readonly number[],
): readonly number[] {
  const [[rows, cols], count] = [planeOf(slot), product(slot.shape.slice(0, slot.stackRank))];
  const byExpert = slot.stackRank > 0 && (part === "codes" ? block[0] === WHOLE : global !== undefined);
  if (part === "codes") return byExpert ? [count, rows * cols] : [count * rows, cols];
  if (part !== "scales" || block[0] === WHOLE) return stored;
  if (block[1] === WHOLE) return [count * rows];
  return byExpert ? [count, (rows * cols) / block[1]] : [count * rows, cols / block[1]];
}

export function packedInitializers(packed: PackedSlot): Initializer[] {
  return (Object.entries(packed.parts) as [PartName, PackedSlot["parts"]["codes"] & object][]).map(
    ([part, { name, dtype, shape, chunks }]) => {
      const type = part === "codes" ? present(CODE_TYPES[packed.convention.code]) : (dtype as ElementType);
      return externalInitializer(
        { name, dtype: type, shape: declaredShape(packed, part, shape) },
        DATA_FILE,
        present(chunks[0]).offset,
      );
    },
  );
}

/** The float weight, in the type of its scales. */
export function dequantized(g: GraphBuilder, { slot, convention: { block }, parts }: PackedSlot): string {
  const [codes, scales] = [present(parts.codes).name, present(parts.scales).name];
  const isStack = slot.stackRank > 0;
  const blockScales = (): string => {
    if (!parts.global) return scales;
    const widened = g.op("DequantizeLinear", [scales, parts.global.name], isStack ? { axis: 0 } : {});
    return isStack ? g.reshape(widened, [-1, planeOf(slot)[1] / block[1]]) : widened;
  };
  const value =
    block[1] === WHOLE
      ? g.op("DequantizeLinear", [codes, scales], block[0] === WHOLE && !isStack ? {} : { axis: 0 })
      : g.op("DequantizeLinear", [codes, blockScales()], { axis: 1, block_size: block[1] });
  return isStack ? g.reshape(value, slot.shape) : value;
}

const METADATA_KEY = "quantization";

/** INT4 and blocks came with opset 21, and FP4 with 23. */
export function quantizedModel(model: Model, { scheme, code, block, scales }: Convention): Model {
  const [version, irVersion] = code === "e2m1" ? [23, 11] : [21, 10];
  const value = [scheme, block[1] === WHOLE ? 0 : block[1], scales.dtypes[0]].join(" ");
  return {
    ...model,
    irVersion,
    opsetImport: [{ domain: "", version }],
    metadataProps: [{ key: METADATA_KEY, value }],
  };
}

/** Gives the float tensors that stand for the initializers. */
export function unpack(
  model: Model,
  stored: readonly StoredTensor[],
  slots: () => readonly Slot[],
): { tensors: readonly StoredTensor[]; quantization?: Quantization } {
  const [stated, size, scaleType] =
    model.metadataProps?.find(({ key }) => key === METADATA_KEY)?.value?.split(" ") ?? [];
  const scheme = SCHEMES.find((known) => known === stated);
  const make = scheme && (CATALOGUE as Partial<Record<string, (sizes: Sizes) => Convention>>)[scheme];
  if (!make) return { tensors: stored };
  const convention = make({
    groupSize: Number(size) || WHOLE,
    scaleType: scaleType === "bf16" || scaleType === "fp16" ? scaleType : "fp32",
  });
  const names = new Set(stored.map(({ name }) => name));
  const modules = slots()
    .map((slot) => partHeaders(slot, convention))
    .filter((parts) => parts.every(({ name }) => names.has(name)));
  const headers = new Map(modules.flat().map((header) => [header.name, header]));
  const undeclared = stored.map((tensor) => {
    const [header, { file, offset }] = [headers.get(tensor.name), present(tensor.chunks[0])];
    return header && sizeOf(header) === sizeOf(tensor) ? denseTensor(header, file, offset) : tensor;
  });
  const folded = foldPacked(undeclared, [convention], () => false);
  return { tensors: folded.tensors, quantization: { modules: folded.modules, cacheScales: new Map() } };
}
