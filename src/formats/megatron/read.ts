import { unique } from "../../base/collections.js";
import { ShardsmithError } from "../../base/errors.js";
import { fieldsOf } from "../../containers/pickle/values.js";
import { UNSHARDED } from "../../layout/grid.js";
import { applyOverrides, keysOf, messagesFor, originOf, resolveAliases } from "../../mapping/config.js";
import { refuseUnmodelled } from "../../mapping/unmodelled.js";
import { LogicalModel } from "../../model/roles.js";
import { cannotRun } from "../../runtime/native-ops.js";
import { ASSET_FOLDER, mergeAssets } from "../assets.js";
import type { Checkpoint, ReadRequest } from "../format.js";
import { Ledger } from "../ledger.js";
import { withStoredMtp } from "../mtp.js";
import { MegatronAdapter } from "./adapter.js";
import { settleArchitecture, statesArchitecture } from "./architecture.js";
import { readArgs, type StoredArgs } from "./args.js";
import { asLoaded } from "./as-loaded.js";
import { capacityBinsIn } from "./capacity-bins.js";
import { deviationsOf } from "./deviations.js";
import { isPreCore, mappingFor, preCoreArgs, respelled } from "./dialect.js";
import { findIteration, type IterationFolder, isChunked, isNemoArchive } from "./directory.js";
import { readNemoConfig } from "./nemo.js";
import { rangesIn } from "./ranges.js";
import { openDistStorage } from "./read-dist.js";
import { openRankStorage } from "./read-ranks.js";
import type { MegatronStorage } from "./storage.js";
import { findAssets } from "./tokenizer.js";

export async function openMegatron(request: ReadRequest): Promise<Checkpoint> {
  const { location, notices } = request;
  if (isNemoArchive(location.file)) {
    throw new ShardsmithError(
      "unsupported",
      `${location.file} is a tar archive. Unpack it (mkdir DIR && tar -xf ${location.file} -C DIR) and name that folder.`,
    );
  }
  const place = await findIteration(location.folder, request.iteration, notices);
  const dist = await isChunked(place);
  const storage = await (dist ? openDistStorage(place) : openRankStorage(place));

  const { rules, label, values: saved, tokenizer } = await describe(place, storage, notices);
  const values = resolveAliases(rules, applyOverrides(rules, saved, request.overrides, label));
  await refuseUnmodelled("megatron", values, storage.names);
  const mapping = await mappingFor(storage.names);
  const ledger = new Ledger(mapping.leaveOut, request.isDropped);
  for (const [key, value] of fieldsOf(storage.common)) {
    if (value !== null && !String(key).startsWith("model")) ledger.setAside(String(key), 0);
  }
  const stored = await storage.open(values, ledger);

  const { assets, tokenizerRun } = await findAssets(place, { ...values, ...tokenizer }, request);
  const {
    spec: stated,
    family,
    mayBePadded,
  } = await settleArchitecture(
    { values, rules, label },
    stored.vocabularyRows,
    { assets, tokenizerRun },
    request,
  );
  notices.push(...messagesFor(rules.notices, stated));
  const allParts = stored.parts(stated);
  const names = unique(allParts.flatMap(({ tensors }) => tensors.map(({ name }) => name)));
  const tensorRules = respelled(mapping.tensors, names);
  const { spec, parts } = withStoredMtp(stated, tensorRules, allParts, request);
  const model = new LogicalModel(spec);
  for (const part of parts) ledger.addPart(tensorRules, model, part);
  const accounted = ledger.close(model, location.folder.label);
  const capacityBins = await capacityBinsIn(parts, stored.layout, request.isDropped);

  const [tieKey = ""] = keysOf(rules, "tied");
  return {
    format: dist ? "megatron" : "megatron-torch",
    folder: place.folder,
    iteration: place.iteration,
    layout: stored.layout,
    model,
    family,
    assets: mergeAssets(assets, capacityBins),
    tokenizerRun,
    parts,
    ...accounted,
    originOf: (field) => originOf(rules, field),
    untieHint: `--set ${tieKey}=${tieKey.startsWith("untie")}`,
    mayBePadded,
    ranges: rangesIn(parts),
    deviations: deviationsOf(rules, spec),
    adapter() {
      if (!statesArchitecture(values) && !request.assets) {
        throw cannotRun(
          `it stores no args, and ${ASSET_FOLDER}/ is not what Megatron would read. Give the args with --set, or vouch for a config with --assets`,
        );
      }
      const layout = dist ? UNSHARDED : stored.layout;
      return new MegatronAdapter(spec, asLoaded(stored.files, spec, layout, values), layout);
    },
  };
}

/** Megatron's own description if there is one, and otherwise NeMo's. */
async function describe(
  place: IterationFolder,
  { common, names }: MegatronStorage,
  notices: string[],
): Promise<StoredArgs> {
  const own = await readArgs(place, common);
  const nemo = statesArchitecture(own.values) ? undefined : await readNemoConfig(place.folder);
  return nemo ?? (isPreCore(names) ? preCoreArgs(own, common, names, notices) : own);
}
