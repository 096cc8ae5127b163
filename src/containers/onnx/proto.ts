// ONNX's protobuf messages, and tensors that lie in a file beside them.
import { createRequire } from "node:module";
import type { onnx } from "onnx-proto";
import { cached } from "../../base/collections.js";
import type { DType } from "../../base/dtype.js";
import { damaged, messageOf } from "../../base/errors.js";
import { packagePath } from "../../base/package.js";
import { isCount, isCountList } from "../../base/values.js";
import type { LocalFile } from "../../io/files.js";
import type { Folder } from "../../io/folder.js";
import { refuseLinkedFolders } from "../../io/links.js";
import { denseTensor, type StoredTensor, sizeOf, type TensorHeader } from "../../layout/storage.js";
import { checkHeader } from "../header.js";

export type Model = onnx.IModelProto;
export type Node = onnx.INodeProto;
export type Attribute = onnx.IAttributeProto;
export type Initializer = onnx.ITensorProto;
export type ValueInfo = onnx.IValueInfoProto;

export const BUNDLE = packagePath("dist/onnx-proto.cjs");

/** `TensorProto.DataType` */
export const ELEMENT_TYPES = {
  fp32: 1,
  int8: 3,
  int32: 6,
  int64: 7,
  bool: 9,
  fp16: 10,
  bf16: 16,
  fp8_e4m3: 17,
  int4: 22,
  fp4: 23,
} as const satisfies Partial<Record<DType, number>>;
export type ElementType = keyof typeof ELEMENT_TYPES;

const EXTERNAL = 1;

const messages = (): typeof onnx => createRequire(import.meta.url)(BUNDLE).onnx;

export function encodeModel(model: Model): Uint8Array {
  return messages().ModelProto.encode(model).finish();
}

export function decodeModel(bytes: Uint8Array, file: string): Model {
  try {
    return messages().ModelProto.decode(bytes);
  } catch (error) {
    throw damaged(file, `is not an ONNX model (${messageOf(error)})`);
  }
}

export function externalInitializer(
  header: TensorHeader & { dtype: ElementType },
  location: string,
  offset: number,
): Initializer {
  const externalData = Object.entries({ location, offset, length: sizeOf(header) }).map(([key, value]) => ({
    key,
    value: String(value),
  }));
  return {
    name: header.name,
    dims: [...header.shape],
    dataType: ELEMENT_TYPES[header.dtype],
    dataLocation: EXTERNAL,
    externalData,
  };
}

export function elementTypeOf(code: number | null | undefined): ElementType | undefined {
  return (Object.keys(ELEMENT_TYPES) as ElementType[]).find((type) => ELEMENT_TYPES[type] === code);
}

/** The initializers that lie in other files of the folder. `file` is the model's own name. */
export async function externalTensors(model: Model, folder: Folder, file: string): Promise<StoredTensor[]> {
  const files = new Map<string, Promise<LocalFile>>();
  const tensors: StoredTensor[] = [];
  for (const { name, dims, dataType, dataLocation, externalData } of model.graph?.initializer ?? []) {
    if (dataLocation !== EXTERNAL) continue;
    const field = (wanted: string): string | undefined =>
      externalData?.find(({ key }) => key === wanted)?.value ?? undefined;
    const [dtype, shape, location, offset] = [
      elementTypeOf(dataType),
      dims?.map(Number),
      field("location"),
      Number(field("offset") ?? 0),
    ];
    if (!name || !dtype || !isCountList(shape) || !location || !isCount(offset))
      throw damaged(file, `has a malformed initializer ${name}`);
    checkHeader({ name, shape }, file);
    const size = sizeOf({ dtype, shape });
    if (Number(field("length") ?? size) !== size)
      throw damaged(file, `gives ${name} a length that is not that of its shape`);
    const data = await cached(files, location, () => folder.file(location));
    if (offset + size > data.size)
      throw damaged(
        location,
        `is truncated: ${name} should end at byte ${offset + size}, but only ${data.size} are there`,
      );
    tensors.push(denseTensor({ name, dtype, shape }, data, offset));
  }
  await refuseLinkedFolders(folder, file, files.keys());
  return tensors;
}
