// The files of one iteration's folder, in either format.
import { posix } from "node:path";
import { cached } from "../../base/collections.js";
import { present } from "../../base/errors.js";
import type { Config } from "../../base/values.js";
import { layOutDcp } from "../../containers/dcp/write.js";
import { type OutputFile, wholeFile } from "../../containers/output.js";
import { type Dict, dictOf, type Pickled } from "../../containers/pickle/values.js";
import { layOutTorchArchive, repeatArchive, type TorchArchivePlan } from "../../containers/torch/write.js";
import { assignLayers, chunkSizes } from "../../layout/grid.js";
import { denseTensor, indicesIn, type TensorHeader } from "../../layout/storage.js";
import type { Mapping } from "../../mapping/mapping.js";
import {
  type Candidate,
  candidatesToWrite,
  markersToWrite,
  slotsToWrite,
  wholeModelSite,
} from "../../mapping/slots.js";
import { headersOf, type Output, type PlannedTensor, type WriteRequest } from "../format.js";
import { RANK_FILE } from "./directory.js";
import { modelKey, type Rank, ranksOf, sharesOf, siteOf } from "./ranks.js";

interface Target extends WriteRequest {
  readonly mapping: Mapping;
  readonly variables: Config;
  readonly directory: string;
  readonly common: Readonly<Record<string, Pickled>>;
}

const BACKENDS = {
  sharded_backend: "torch_dist",
  sharded_backend_version: 1,
  common_backend: "torch",
  common_backend_version: 1,
};

export function layOutDist(target: Target): Output {
  const { mapping, directory, variables } = target;
  const { model } = target.source;
  // Megatron stacks the layers unless they differ in kind, and loads no other style.
  const site = {
    ...wholeModelSite(model.spec),
    stackLayers: new Set(model.spec.sparse).size === 1,
    variables,
  };
  const slots = slotsToWrite(mapping.tensors, model, site);
  const content = {
    tensors: headersOf(slots, target.dtypeOf).map((header, i) => ({
      ...header,
      stackRank: present(slots[i]).stackRank,
    })),
    emptyObjects: markersToWrite(mapping.markers, model, site).flatMap(objectKeys),
  };
  const { files, tensors } = layOutDcp(directory, content, target.maxShardSize);
  const { size, framing } = layOutTorchArchive(() => dictOf(target.common));
  return {
    files: [
      ...files,
      { name: posix.join(directory, "common.pt"), size, framing },
      wholeFile(posix.join(directory, "metadata.json"), JSON.stringify(BACKENDS)),
    ],
    tensors: slots.map((slot, i) => ({ slot, stored: present(tensors[i]) })),
  };
}

/** An object is `<name>/shard_<index>_<shape>` for each index into its stack, with axes joined by dots. */
function objectKeys({ name, stack }: Candidate): string[] {
  const shape = stack.length > 0 ? stack : [1];
  return indicesIn(shape).map((index) => `${name}/shard_${index.join(".")}_${shape.join(".")}`);
}

/** What the ranks of one stage and one share of the experts have in common: all but their tensors' values. */
interface RankContent {
  readonly chunks: readonly { candidates: readonly Candidate[]; headers: readonly TensorHeader[] }[];
  readonly archive: TorchArchivePlan;
}

export function layOutRanks(target: Target): Output {
  const layers = assignLayers(chunkSizes(target.source.model.spec.layers, target.layout));
  const contents = new Map<string, RankContent>();
  const ranks = ranksOf(target.layout).map((rank) => {
    const make = (): RankContent => contentOf(target, rank, present(layers[rank.pp]));
    return layOutRank(target, rank, cached(contents, `${rank.pp} ${rank.ep}`, make));
  });
  return {
    files: ranks.map(({ file }) => file),
    tensors: {
      *[Symbol.iterator]() {
        for (const rank of ranks) yield* rank.tensors();
      },
    },
  };
}

function contentOf(target: Target, rank: Rank, layersOfChunks: readonly (readonly number[])[]): RankContent {
  const { mapping, layout } = target;
  const { model } = target.source;
  const chunks = layersOfChunks.map((layers, chunk) => {
    const site = siteOf(model.spec, layout, rank, chunk, layers, target.variables);
    const candidates = candidatesToWrite(mapping.tensors, model, site);
    const slots = candidates.map((candidate) => candidate.slot());
    // The output layer is a module even where its weight is the embedding's.
    const markers = markersToWrite(mapping.markers, model, site);
    return { candidates, headers: headersOf(slots, target.dtypeOf), markers };
  });
  const archive = layOutTorchArchive((saved) => {
    const stateDicts = chunks.map(({ headers, markers }, chunk): [string, Dict] => [
      modelKey(chunk, layout),
      new Map([
        ...headers.map((header) => [header.name, saved(header)] as const),
        ...markers.map(({ name }) => [name, null] as const),
      ]),
    ]);
    return dictOf({ ...target.common, ...Object.fromEntries(stateDicts) });
  });
  return { chunks: chunks.map(({ candidates, headers }) => ({ candidates, headers })), archive };
}

function layOutRank(
  { directory, layout }: Target,
  rank: Rank,
  content: RankContent,
): { file: OutputFile; tensors(): Generator<PlannedTensor> } {
  const { size, framing, rangeOf } = repeatArchive(content.archive);
  const file = { name: posix.join(directory, rank.folder, RANK_FILE), size, framing };
  const shares = sharesOf(rank, layout);
  function* tensors(): Generator<PlannedTensor> {
    for (const [chunk, { candidates, headers }] of content.chunks.entries()) {
      for (const [i, header] of headers.entries()) {
        const range = rangeOf(header);
        yield {
          slot: present(candidates[i]).slot(shares),
          stored: denseTensor(header, file, range.offset, range),
          chunk: layout.vpp > 1 ? chunk : undefined,
        };
      }
    }
  }
  return { file, tensors };
}
