// What every format that holds quantized weights does with its slots.
import { present, refuseIfAny, ShardsmithError } from "../base/errors.js";
import type { OutputFile } from "../containers/output.js";
import type { Slot } from "../layout/placement.js";
import type { StoredTensor, TensorHeader } from "../layout/storage.js";
import { type Convention, type Scheme, sameEncoding } from "../quant/convention.js";
import { schemesOf } from "../quant/module.js";
import { misfit, type PackedSlot, partHeaders } from "../quant/pack.js";
import { headersOf, type PlannedTensor, type QuantizeRequest, type WriteRequest } from "./format.js";

/** The schemes that a format holds. */
export type Catalogue = Readonly<Partial<Record<Scheme, (request: QuantizeRequest) => Convention>>>;

/** The convention that the output is to have. Throws if the format has none for what was asked. */
export function chooseConvention(
  format: string,
  catalogue: Catalogue,
  { source, quantize }: WriteRequest,
): Convention | undefined {
  if (!quantize) return undefined;
  const schemes = Object.keys(catalogue).join(", ");
  if (quantize.scheme) {
    const convention = catalogue[quantize.scheme]?.(quantize);
    if (convention) return convention;
    throw new ShardsmithError(
      "unsupported",
      `--to ${format} cannot hold ${quantize.scheme} for this model. ${schemes ? `It can hold ${schemes}.` : "It holds no quantized weights; hf, trtllm, onnx and ctranslate2 do."}`,
    );
  }
  const stored = present(source.quantization);
  const holds = (convention: Convention): boolean =>
    !convention.atLoad &&
    stored.modules.every(
      ({ convention: own, parts }) =>
        sameEncoding(own, convention) &&
        parts.scales?.dtype === convention.scales.dtypes[0] &&
        !parts.groups &&
        parts.columns?.dtype === (convention.columns?.optional ? undefined : convention.columns?.dtypes[0]) &&
        (parts.input ? own.input?.code === convention.input?.code : !convention.input),
    );
  const convention = Object.values(catalogue)
    .map((make) => make(quantize))
    .find(holds);
  if (convention) return convention;
  throw cannotCarry(
    `--to ${format} cannot hold the source's ${schemesOf(stored)} codes and scales as they are`,
    schemes,
  );
}

export function cannotCarry(cause: string, schemes = "one of the schemes"): ShardsmithError {
  const again = schemes ? `, and --quantize (${schemes}) quantizes them again` : "";
  return new ShardsmithError(
    "unsupported",
    `${cause}. --dtype bf16, fp16 or fp32 dequantizes the weights${again}.`,
  );
}

export interface Packing {
  /** Of every tensor to be stored. A module's tensors are neighbours. */
  readonly headers: readonly (readonly TensorHeader[])[];
  /** Once the container has placed them. */
  bind(stored: readonly StoredTensor<OutputFile>[]): { tensors: PlannedTensor[]; packed: PackedSlot[] };
}

export function isPacked(slot: Slot, { quantize }: WriteRequest): boolean {
  return slot.tensors.some((tensor) => quantize?.covers(tensor));
}

export function packSlots(
  slots: readonly Slot[],
  convention: Convention | undefined,
  request: WriteRequest,
): Packing {
  const packs = (slot: Slot): boolean =>
    convention !== undefined && !convention.atLoad && isPacked(slot, request);
  const [plain, packed] = [slots.filter((slot) => !packs(slot)), slots.filter(packs)];
  if (convention) refuseMisfits(packed, convention, request);
  const floats = new Map(headersOf(plain, request.dtypeOf).map((header) => [header.name, header]));
  return {
    headers: slots.map((slot) =>
      packs(slot) ? partHeaders(slot, present(convention)) : [present(floats.get(slot.name))],
    ),
    bind(stored) {
      const byName = new Map(stored.map((tensor) => [tensor.name, tensor]));
      const partsOf = (slot: Slot): PackedSlot["parts"] =>
        Object.fromEntries(
          partHeaders(slot, present(convention)).map(({ name, part }) => [part, present(byName.get(name))]),
        );
      return {
        tensors: plain.map((slot) => ({ slot, stored: present(byName.get(slot.name)) })),
        packed: packed.map((slot) => ({ slot, convention: present(convention), parts: partsOf(slot) })),
      };
    },
  };
}

function refuseMisfits(slots: readonly Slot[], convention: Convention, { quantize }: WriteRequest): void {
  const mixed = slots.filter((slot) => !slot.tensors.every((tensor) => quantize?.covers(tensor)));
  if (mixed[0]) throw cannotCarry(`${mixed[0].name} would join tensors of which only some are quantized`);
  const remedy = quantize?.scheme
    ? `${convention.scheme === "int4" ? "Choose another --group-size or layout" : "Choose another scheme or layout"}, or --exclude them`
    : "Choose another layout, or dequantize with --dtype";
  refuseIfAny(
    "bad-layout",
    `Some tensors do not fit ${convention.scheme}. ${remedy}:`,
    slots.flatMap((slot) => misfit(slot, convention) ?? []),
  );
}
