import { present } from "../../base/errors.js";
import { UNSHARDED } from "../../layout/grid.js";
import type { StoredTensor } from "../../layout/storage.js";
import { keysOf, originOf, readSpec, requireSpec } from "../../mapping/config.js";
import type { Family } from "../../mapping/load.js";
import type { TensorRule } from "../../mapping/mapping.js";
import { wholeModelSite } from "../../mapping/slots.js";
import { refuseUnmodelled } from "../../mapping/unmodelled.js";
import { LogicalModel } from "../../model/roles.js";
import { mayStateSize } from "../../quant/fold.js";
import { holdNumbers } from "../../quant/numbers.js";
import { logicalAdapter } from "../../runtime/adapter.js";
import { CONFIG_FILE, isAsset } from "../assets.js";
import { type Checkpoint, matrixOf, type ReadRequest } from "../format.js";
import { readConfig } from "../hf-config.js";
import { Ledger } from "../ledger.js";
import { withStoredMtp } from "../mtp.js";
import { conventionsOf, unpack } from "./quant-read.js";
import { withStoredTies } from "./ties.js";
import { findWeights, readWeightFiles, shadowedIndexNotices } from "./weight-files.js";
import { extractText } from "./wrapper.js";

export async function openHuggingFace(request: ReadRequest): Promise<Checkpoint> {
  const { location, notices } = request;
  const { folder } = location;
  // The config is settled first, so that a model which cannot be converted is not downloaded.
  const settled = await readConfig(request);
  const { family } = settled;
  const stated = requireSpec(family.config, settled.config, CONFIG_FILE, notices);
  await conventionsOf(settled.quantizationFiles);

  const {
    names,
    tensors: all,
    objects,
  } = await readWeightFiles(folder, present(await findWeights(location)));
  notices.push(...(await shadowedIndexNotices(location, names)));
  const { config, assets, quantizationFiles, stored, isDropped, setAside } = await extractText(
    settled,
    all,
    request,
  );
  await refuseUnmodelled(
    "transformers",
    {},
    stored.map(({ name }) => name),
  );
  const declared = config === settled.config ? stated : readSpec(family.config, config).spec;
  await holdNumbers(stored.filter(mayStateSize));
  const { tensors, quantization } = unpack(stored, await conventionsOf(quantizationFiles), isDropped);
  const rules = rulesAsStored(family, tensors);
  const tieKey = keysOf(family.config, "tied")[0] ?? "";
  const part = { site: wholeModelSite(declared), tensors, where: present(names[0]) };
  const { spec } = withStoredMtp(declared, rules, [part], { ...request, isDropped });
  const model = new LogicalModel(withStoredTies(spec, rules, tensors, config[tieKey] != null, notices));

  const ledger = new Ledger(family.leaveOut, isDropped);
  for (const { name, kind, bytes } of setAside) ledger.leaveOut(name, kind, bytes);
  ledger.addPart(rules, model, part);
  for (const { name, file } of objects) ledger.addObject(name, file);
  if (location.file === undefined)
    await ledger.leaveOutFiles(folder, (entry) => names.includes(entry.name) || isAsset(entry));
  const { weights, leftOut } = ledger.close(model, folder.label);
  return {
    format: "hf",
    folder,
    layout: UNSHARDED,
    model,
    family,
    assets,
    parts: [part],
    weights,
    leftOut,
    originOf: (field) => originOf(family.config, field),
    untieHint: `--set ${tieKey}=false`,
    mayBePadded: false,
    quantization,
    quantizationFiles,
    deviations: [],
    adapter: () => logicalAdapter(model, (tensor) => matrixOf(weights, tensor)),
  };
}

/** A base model is saved without the prefix that the model with a head has. */
export function rulesAsStored(
  { tensors: rules, prefix }: Family,
  tensors: readonly StoredTensor[],
): readonly TensorRule[] {
  if (tensors.some(({ name }) => name.startsWith(prefix))) return rules;
  return rules.map((rule) =>
    rule.name.startsWith(prefix) ? { ...rule, name: rule.name.slice(prefix.length) } : rule,
  );
}
