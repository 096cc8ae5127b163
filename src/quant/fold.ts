// Reading: finds each quantized module among a file's tensors, and puts one float tensor in the place of its parts.
import { derivedFile } from "../addon/files.js";
import type { InputRounding, Packed, Place, ScaleType } from "../addon/packed.js";
import { product } from "../base/collections.js";
import { byteSize, type FloatType } from "../base/dtype.js";
import { present, refuseIfAny, ShardsmithError } from "../base/errors.js";
import { formatShape } from "../base/text.js";
import { sameValue } from "../base/values.js";
import { readNumberNow } from "../io/numbers.js";
import { denseStrides, indicesIn, reshape, type StoredTensor, sizeOf } from "../layout/storage.js";
import { type Convention, capacityOf, PART_NAMES, type PartName, partShape } from "./convention.js";
import type { PackedFile, PackedModule } from "./module.js";

interface Match extends PackedModule {
  readonly prefix: string;
  /** The leading axes, which count experts. */
  readonly stack: readonly number[];
  readonly rows: number;
  readonly cols: number;
  readonly problems: readonly string[];
}

const at = (tensor: StoredTensor): string => `${tensor.chunks[0]?.file.name}: ${tensor.name}`;

/** Each module takes the first convention that explains the most of its tensors. What `isDropped` names is passed through. */
export function foldPacked(
  tensors: readonly StoredTensor[],
  conventions: readonly Convention[],
  isDropped: (name: string) => boolean,
): { tensors: StoredTensor[]; modules: PackedModule[] } {
  const byName = new Map(
    tensors.filter(({ name }) => !isDropped(name)).map((tensor) => [tensor.name, tensor]),
  );
  const matches = [...byName.values()].flatMap((codes) => {
    const tried = conventions
      .filter((convention) => holdsCodes(codes, convention))
      .map((convention) => match(codes, convention, byName));
    return (
      tried.filter(({ problems }) => problems.length === 0).sort((a, b) => partCount(b) - partCount(a))[0] ??
      tried[0] ??
      []
    );
  });
  const used = new Set(matches.flatMap(({ parts }) => Object.values(parts)));
  const suffixes = conventions.flatMap((convention) =>
    PART_NAMES.slice(1).flatMap((name) => convention[name]?.suffix ?? []),
  );
  const orphans = [...byName.values()].filter(
    (tensor) => !used.has(tensor) && suffixes.some((suffix) => tensor.name.endsWith(suffix)),
  );
  refuseIfAny("tensor-mismatch", "The quantized tensors do not match their config:", [
    ...matches.flatMap(({ problems }) => problems),
    ...orphans.map((tensor) => `${at(tensor)} has no quantized weight of the configured kind beside it.`),
  ]);
  return {
    tensors: [...tensors.filter((tensor) => !used.has(tensor)), ...matches.map(floatTensor)],
    modules: matches,
  };
}

const partCount = ({ parts }: Match): number => Object.keys(parts).length;
const codeAxes = ({ codes }: Convention): number => (codes.splitsRows ? 3 : 2);

function holdsCodes({ name, dtype, shape }: StoredTensor, convention: Convention): boolean {
  const { suffix, dtypes } = convention.codes;
  return name.endsWith(suffix) && dtypes.includes(dtype) && shape.length >= codeAxes(convention);
}

function match(
  codes: StoredTensor,
  convention: Convention,
  byName: ReadonlyMap<string, StoredTensor>,
): Match {
  const prefix = codes.name.slice(0, codes.name.length - convention.codes.suffix.length);
  const named = PART_NAMES.flatMap((name) => {
    const part = convention[name];
    return part ? [{ name, part, tensor: byName.get(prefix + part.suffix) }] : [];
  });
  const parts = Object.fromEntries(named.flatMap(({ name, tensor }) => (tensor ? [[name, tensor]] : [])));
  const stack = codes.shape.slice(0, -codeAxes(convention));
  const [rows, cols] =
    statedSize(parts.size) ?? capacityOf(convention, codes.dtype, codes.shape.slice(stack.length));

  const problems = named.flatMap(({ name, part, tensor }) => {
    if (!tensor)
      return part.optional ? [] : [`${at(codes)} is quantized, but ${prefix}${part.suffix} is missing.`];
    if (!part.dtypes.includes(tensor.dtype))
      return [`${at(tensor)} is ${tensor.dtype}, but should be ${part.dtypes.join(" or ")}.`];
    const own = partShape(convention, name, tensor.dtype, rows, cols);
    const allowed = [[...stack, ...own], ...(name === "input" || name === "columns" ? [own] : [])];
    if (!allowed.some((shape) => sameValue(squeezed(shape), squeezed(tensor.shape)))) {
      return [
        `${at(tensor)} has shape ${formatShape(tensor.shape)}, but a matrix of ${formatShape([rows, cols])} needs ${formatShape(present(allowed[0]))}.`,
      ];
    }
    return reshape(tensor, tensor.shape) && rows * cols > 0
      ? []
      : [`${at(tensor)} is empty, or is not stored row by row.`];
  });
  return { convention, parts, prefix, stack, rows, cols, problems };
}

const squeezed = (shape: readonly number[]): number[] => shape.filter((size) => size !== 1);

/** Folding reads the values of such a tensor, and of no other. */
export function mayStateSize({ dtype, shape }: StoredTensor): boolean {
  return product(shape) === 2 && (dtype === "int64" || dtype === "int32");
}

function statedSize(size: StoredTensor | undefined): [number, number] | undefined {
  if (!size || !mayStateSize(size)) return undefined;
  const { file, offset } = present(size.chunks[0]);
  const read = (index: number): number =>
    readNumberNow(file, offset + byteSize(size.dtype, index), size.dtype);
  return [read(0), read(1)];
}

function floatTensor(module: Match): StoredTensor {
  const { prefix, convention, stack, rows, cols } = module;
  const name = prefix + (convention.replaces ?? ".weight");
  const shape = [...stack.map(() => 1), rows, cols];
  const chunks = indicesIn(stack).map((index, plane) => ({
    origin: [...index, 0, 0],
    shape,
    strides: denseStrides(shape),
    file: packedFile(module, plane),
    offset: 0,
  }));
  return { name, dtype: "fp32", shape: [...stack, rows, cols], chunks };
}

function packedFile(module: Match, plane: number): PackedFile {
  const { convention, parts, stack, rows, cols } = module;
  const [codes, scales] = [present(parts.codes), present(parts.scales)];
  const place = (name: PartName, tensor: StoredTensor): Place => {
    const { file, offset } = present(tensor.chunks[0]);
    const size = sizeOf({
      dtype: tensor.dtype,
      shape: partShape(convention, name, tensor.dtype, rows, cols),
    });
    return { file, offset: offset + (size < sizeOf(tensor) ? plane * size : 0) };
  };
  const { zeros, groups, global, columns, input } = parts;
  const derivation: Packed = {
    kind: "packed",
    gives: "values",
    rows,
    cols,
    code: convention.code,
    packing: convention.packing,
    codes: {
      ...place("codes", codes),
      pitch: byteSize(codes.dtype, product(codes.shape.slice(stack.length + 1))),
    },
    blockRows: Math.min(rows, convention.block[0]),
    blockCols: Math.min(cols, convention.block[1]),
    // E8M0 is stored as plain bytes too. The other types were checked against the convention.
    scales: {
      ...place("scales", scales),
      dtype: scales.dtype === "uint8" ? "fp8_e8m0" : (scales.dtype as ScaleType),
      transposed: Boolean(convention.scales.transposed),
      divides: Boolean(convention.scales.divides),
    },
    zero: convention.zero ?? 0,
    zeros: zeros && { ...place("zeros", zeros), packing: present(convention.zeros).packing },
    groups: groups && place("groups", groups),
    global: global && {
      ...place("global", global),
      dtype: global.dtype as FloatType,
      divides: Boolean(convention.global?.divides),
    },
    columns: columns && { ...place("columns", columns), dtype: columns.dtype as FloatType },
  };
  const file = derivedFile(present(codes.chunks[0]).file.name, at(codes), derivation);
  return {
    ...file,
    module,
    inputRounding: input && (() => roundingOf(input, place("input", input), present(convention.input))),
  };
}

function roundingOf(
  tensor: StoredTensor,
  { file, offset }: Place,
  { code, divides }: NonNullable<Convention["input"]>,
): InputRounding {
  const value = readNumberNow(file, offset, tensor.dtype);
  if (Number.isFinite(value) && value > 0) return { code, scale: divides ? Math.fround(1 / value) : value };
  throw new ShardsmithError(
    "damaged-file",
    `${at(tensor)} is ${value}, but a scale must be finite and above 0.`,
  );
}
