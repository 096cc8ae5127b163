// The ranges of activations: measured by running the source on the user's text, or as ModelOpt stored them.
import type { Later, Matrix, Session } from "../addon/session.js";
import { append } from "../base/collections.js";
import { ShardsmithError } from "../base/errors.js";
import { plural } from "../base/text.js";
import { type Checkpoint, matrixOf } from "../formats/format.js";
import { readDocuments } from "../io/documents.js";
import type { ModelSpec } from "../model/spec.js";
import { hasEncoder } from "../model/stacks.js";
import { inputKey, siteKey } from "../quant/groups.js";
import { logicalAdapter } from "../runtime/adapter.js";
import { type Batch, batchesOf, type Sequence } from "../runtime/batch.js";
import { withSession } from "../runtime/device.js";
import { Forward } from "../runtime/forward.js";
import { type Activations, NativeOps, type Routing } from "../runtime/native-ops.js";
import type { Module, ScoreTerms } from "../runtime/ops.js";
import { tokenize } from "./corpus.js";
import { computeThreadsOf, type WriteOptions } from "./options.js";

/** The largest magnitude at each site, by `siteKey`. */
export type Ranges = ReadonlyMap<string, number>;

const [TOKENS, SEQUENCE_TOKENS] = [32_768, 512];

export async function calibrationSequences(
  { assets, model: { spec } }: Checkpoint,
  options: WriteOptions,
  notices: string[],
): Promise<Sequence[]> {
  const { calibrate = [], calibrateTokens: budget = TOKENS } = options;
  const flag = "--calibrate";
  if (hasEncoder(spec)) {
    throw new ShardsmithError(
      "unsupported",
      `${flag} is for models without an encoder. Choose a scheme that needs no ranges, such as int8 or fp8-channel.`,
    );
  }
  const sources = await Promise.all(
    [calibrate].flat().map(async (path) => [path, await readDocuments(path, budget, flag)] as const),
  );
  const { sequences, isCut } = await tokenize(
    { sources, flag, budget, length: Math.min(spec.context, SEQUENCE_TOKENS) },
    assets,
    spec,
  );
  if (isCut)
    notices.push(`Calibration uses the first ${plural(budget, "token")}. --calibrate-tokens raises that.`);
  return sequences;
}

export function measureRanges(
  source: Checkpoint,
  sequences: readonly Sequence[],
  options: WriteOptions,
  notices: string[],
): Promise<Ranges> {
  return withSession(
    options.device ?? "auto",
    { threads: computeThreadsOf(options) },
    notices,
    async (session) => {
      const [keys, peaks] = [new Map<Matrix, string | undefined>(), new Map<string, Later<number>[]>()];
      const adapter = logicalAdapter(source.model, (tensor) => {
        const matrix = matrixOf(source.weights, tensor);
        keys.set(matrix, inputKey(tensor));
        return matrix;
      });
      for (const batch of batchesOf({ sequences }))
        new Forward(new RangeSpy(session, batch, keys, peaks), adapter).hiddenStates();
      await session.run(options, "calibrate");
      return largestOf(peaks, "Calibration found NaN or infinity");
    },
  );
}

/** The maximum over every rank and expert that recorded a site. */
export async function storedRanges(
  session: Session,
  { ranges }: Checkpoint,
  options: WriteOptions,
): Promise<Ranges> {
  const peaks = new Map(
    [...(ranges ?? [])].map(([key, matrices]) => [key, matrices.map((matrix) => session.largest(matrix))]),
  );
  await session.run(options);
  return largestOf(peaks, "The checkpoint has an _amax that is not finite");
}

function largestOf(peaks: ReadonlyMap<string, readonly Later<number>[]>, complaint: string): Ranges {
  const ranges = [...peaks].map(
    ([key, values]) => [key, values.reduce((most, later) => Math.max(most, later()), 0)] as const,
  );
  const broken = ranges.find(([, range]) => !Number.isFinite(range));
  if (broken) throw new ShardsmithError("bad-input", `${complaint}, at ${broken[0]}.`);
  return new Map(ranges);
}

/** Notes the peak of each layer's input, and of what it would cache. */
class RangeSpy extends NativeOps {
  private readonly seen = new Set<string>();

  constructor(
    session: Session,
    batch: Batch,
    private readonly keys: ReadonlyMap<Matrix, string | undefined>,
    private readonly peaks: Map<string, Later<number>[]>,
  ) {
    super(session, batch, { roundsInputs: false });
  }

  override linear(x: Activations, module: Module): Activations {
    this.note(this.keys.get(module.weight), x);
    return super.linear(x, module);
  }

  override groupedLinear(x: Activations, routing: Routing, experts: readonly Module[]): Activations {
    this.note(experts[0] && this.keys.get(experts[0].weight), x);
    return super.groupedLinear(x, routing, experts);
  }

  override attend(
    q: Activations,
    k: Activations,
    v: Activations,
    layer: number,
    spec: ModelSpec,
    terms: ScoreTerms,
  ): Activations {
    this.note(siteKey(layer, "key"), k);
    this.note(siteKey(layer, "value"), v);
    return super.attend(q, k, v, layer, spec, terms);
  }

  private note(key: string | undefined, x: Activations): void {
    if (key === undefined || this.seen.has(key)) return;
    this.seen.add(key);
    const tally = this.measure(x, x);
    append(this.peaks, key, () => (Number.isNaN(tally().squaredError) ? Number.NaN : tally().largestSize));
  }
}
