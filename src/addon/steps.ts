// The class that native/addon/session.cc exports. native/runtime/session.h explains its methods.
import type { FileDescription } from "./files.js";
import type { EncodedFailure } from "./job.js";
import type { Encoding } from "./packed.js";
import type { Box } from "./transfer.js";

type Handle<Kind> = number & { readonly kind: Kind };
export type BufferId = Handle<"buffer">;
export type MatrixId = Handle<"matrix">;
export type RoutingId = Handle<"routing">;
export type TallyId = Handle<"tally">;
export type ReadoutId = Handle<"readout">;

/** In the order of `Activation` in native/runtime/ops.h. */
export const ACTIVATIONS = ["silu", "gelu", "gelu_tanh", "quick_gelu", "relu"] as const;

/** In the order of `RoundedCode` there. */
export const ROUNDED_CODES = ["e4m3", "int8", "e2m1"] as const;

export interface Steps {
  buffer(count: number): BufferId;
  constant(values: Float32Array): BufferId;
  lookup(table: MatrixId, rows: Uint32Array): BufferId;
  linear(x: BufferId, weight: MatrixId, bias: BufferId | undefined): BufferId;
  normalize(
    x: BufferId,
    weight: BufferId,
    bias: BufferId | undefined,
    epsilon: number,
    centred: boolean,
    weightOffset: number,
  ): BufferId;
  activate(
    x: BufferId,
    factor: BufferId | undefined,
    activation: number,
    limit: number,
    offset: number,
  ): BufferId;
  scale(x: BufferId, factor: number, scores: BufferId | undefined): BufferId;
  repeat(x: BufferId, width: number, times: number): BufferId;
  add(a: BufferId, b: BufferId): BufferId;
  roundInput(x: BufferId, width: number, code: number, scale: number): BufferId;
  rotate(x: BufferId, table: BufferId, headDim: number): BufferId;
  attend(
    q: BufferId,
    k: BufferId,
    v: BufferId,
    ranges: Uint32Array,
    kvHeads: number,
    headDim: number,
    scale: number,
    valueDim: number,
    sinks: BufferId | undefined,
    bias: BufferId | undefined,
    ownKeys: Uint32Array | undefined,
  ): BufferId;
  copy(...args: [...from: Window, ...to: Window, rows: number, cols: number]): void;
  route(
    logits: BufferId,
    experts: number,
    topK: number,
    renormalize: boolean,
    like: RoutingId | undefined,
    sigmoid: boolean,
    bias: BufferId | undefined,
    groups: number,
    topGroups: number,
    groupRating: number,
    scale: number,
  ): RoutingId;
  limit(
    routing: RoutingId,
    runs: Uint32Array,
    byPriority: boolean,
    renormalize: boolean,
    afterDropping: boolean,
    scale: number,
    like: RoutingId | undefined,
  ): void;
  dispatch(x: BufferId, routing: RoutingId): BufferId;
  groupedLinear(x: BufferId, routing: RoutingId, weights: MatrixId[], biases: BufferId[]): BufferId;
  combine(x: BufferId, routing: RoutingId): BufferId;
  tally(rows: number): TallyId;
  observe(tally: TallyId, a: BufferId, b: BufferId): void;
}

type Window = [buffer: BufferId, offset: number, pitch: number];

export type NumberedPlace = Readonly<Record<"file" | "offset", number>>;
type NumberedTarget = Box & { readonly codes: NumberedPlace; readonly scales: NumberedPlace | undefined };

/** One case of native/runtime/self_test.cc. */
export interface CaseResult {
  readonly name: string;
  readonly error: number;
  readonly passed: boolean;
}

export interface NativeSession extends Steps {
  deviceName(): string;
  selfTest(): CaseResult[];
  run(): Promise<{ failure?: EncodedFailure; deviceError?: string }>;
  progress(): { bytesDone: number; bytesTotal: number };
  cancel(): void;
  close(): void;
  keep(handle: BufferId | MatrixId): void;
  release(handle: BufferId): void;
  take(readout: ReadoutId): Float64Array;

  file(description: FileDescription): void;
  matrix(rows: number, cols: number, dtype: number, extents: Float64Array, reused: boolean): MatrixId;
  load(matrix: MatrixId): BufferId;
  largest(matrix: MatrixId): ReadoutId;
  encode(source: MatrixId, encoding: Encoding, targets: NumberedTarget[]): ReadoutId;
  readTally(tally: TallyId): ReadoutId;
  readBuffer(buffer: BufferId): ReadoutId;
  readLoads(routing: RoutingId): ReadoutId;
  readChoices(routing: RoutingId): ReadoutId;
  countDropped(routing: RoutingId): ReadoutId;
  countFlips(a: RoutingId, b: RoutingId): ReadoutId;
  compare(
    a: MatrixId,
    b: MatrixId,
    aRoundedTo: number | undefined,
    bRoundedTo: number | undefined,
    reaches: MatrixId[],
    relative: number,
    absolute: number,
  ): ReadoutId;
}
