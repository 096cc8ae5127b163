import { posix } from "node:path";
import { ShardsmithError } from "../../base/errors.js";
import { fieldsOf } from "../../containers/pickle/values.js";
import { UNSHARDED } from "../../layout/grid.js";
import { applyOverrides, keysOf, messagesFor, originOf, resolveAliases } from "../../mapping/config.js";
import { builtInMapping } from "../../mapping/load.js";
import { LogicalModel } from "../../model/roles.js";
import { cannotRun } from "../../runtime/native-ops.js";
import { ASSET_FOLDER, type Assets, mergeAssets, readAssets } from "../assets.js";
import type { Checkpoint, ReadRequest } from "../format.js";
import { Ledger } from "../ledger.js";
import { MegatronAdapter } from "./adapter.js";
import { settleArchitecture, statesArchitecture } from "./architecture.js";
import { readArgs } from "./args.js";
import { findIteration, type IterationFolder } from "./directory.js";
import { rangesIn } from "./ranges.js";
import { openDistStorage } from "./read-dist.js";
import { openRankStorage } from "./read-ranks.js";

export async function openMegatron(request: ReadRequest): Promise<Checkpoint> {
  const { location, notices } = request;
  const place = await findIteration(location.folder, request.iteration, notices);
  const dist = await isTorchDist(place);
  const storage = await (dist ? openDistStorage(place) : openRankStorage(place));

  const { rules, label, values: saved } = await readArgs(place, storage.common);
  const values = resolveAliases(rules, applyOverrides(rules, saved, request.overrides, label));
  const mapping = await builtInMapping("megatron");
  const ledger = new Ledger(mapping.leaveOut, request.isDropped);
  for (const [key, value] of fieldsOf(storage.common)) {
    if (value !== null && !String(key).startsWith("model")) ledger.setAside(String(key), 0);
  }
  const stored = await storage.open(values, ledger);

  const assets = mergeAssets(await ownAssets(place), request.assets);
  const { spec, family, mayBePadded } = await settleArchitecture(
    { values, rules, label },
    stored.vocabularyRows,
    assets,
    request,
  );
  notices.push(...messagesFor(rules.notices, spec));
  const model = new LogicalModel(spec);
  const parts = stored.parts(spec);
  for (const part of parts) ledger.addPart(mapping.tensors, model, part);

  const [tieKey = ""] = keysOf(rules, "tied");
  return {
    format: dist ? "megatron" : "megatron-torch",
    folder: place.folder,
    iteration: place.iteration,
    layout: stored.layout,
    model,
    family,
    assets,
    parts,
    ...ledger.close(model, location.folder.label),
    originOf: (field) => originOf(rules, field),
    untieHint: `--set ${tieKey}=${tieKey.startsWith("untie")}`,
    mayBePadded,
    ranges: rangesIn(parts),
    deviations: [],
    adapter() {
      if (!statesArchitecture(values) && !request.assets) {
        throw cannotRun(
          `it stores no args, and ${ASSET_FOLDER}/ is not what Megatron would read. Give the args with --set, or vouch for a config with --assets`,
        );
      }
      return new MegatronAdapter(spec, stored.files, dist ? UNSHARDED : stored.layout);
    },
  };
}

async function isTorchDist({ folder, directory }: IterationFolder): Promise<boolean> {
  const names = (await folder.list(directory)).map(({ name }) => posix.basename(name));
  if (names.includes("metadata.json")) return true;
  if (!names.some((name) => name === ".metadata" || name.endsWith(".distcp"))) return false;
  throw new ShardsmithError(
    "unsupported",
    `${directory || folder.label} has no metadata.json. Either the save did not finish, or its format is ` +
      "torch_dcp or fsdp_dtensor, which are not read.",
  );
}

/** Ours lie in `hf/`. Megatron itself may save the tokenizer with each iteration. */
async function ownAssets({ folder, directory }: IterationFolder): Promise<Assets> {
  const saved = await readAssets(folder, posix.join(directory, "tokenizer"));
  return mergeAssets(await readAssets(folder, ASSET_FOLDER), saved);
}
