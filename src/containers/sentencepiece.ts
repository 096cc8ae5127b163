// A SentencePiece model: the protobuf message `ModelProto`, as far as it decides how a text is encoded.
import protobuf from "protobufjs/light.js";
import { damaged, messageOf } from "../base/errors.js";

/** In the order of their codes, from 1. */
const PIECE_TYPES = ["normal", "unknown", "control", "user-defined", "unused", "byte"] as const;
const ALGORITHMS = ["unigram", "bpe", "word", "char"] as const;

export interface Piece {
  readonly text: string;
  /** A log probability for Unigram. For BPE, the pair with the highest is merged first. */
  readonly score: number;
  readonly type: (typeof PIECE_TYPES)[number];
}

interface TrainerSpec {
  readonly byteFallback: boolean;
  readonly spaceIsSuffix: boolean;
  readonly bosPiece: string;
  readonly eosPiece: string;
  readonly padPiece: string;
}

interface NormalizerSpec {
  /** Empty if no character is replaced. */
  readonly charsmap: Uint8Array;
  readonly addsDummySpace: boolean;
  readonly removesExtraSpaces: boolean;
  readonly escapesSpaces: boolean;
}

export interface SentencePieceModel extends TrainerSpec, NormalizerSpec {
  readonly algorithm: (typeof ALGORITHMS)[number];
  /** By id. */
  readonly pieces: readonly Piece[];
}

interface ModelProto {
  readonly pieces: readonly { text: string; score: number; type: number }[];
  readonly trainer: (TrainerSpec & { algorithm: number }) | null;
  readonly normalizer: NormalizerSpec | null;
}

const field = (id: number, type: string, fallback?: unknown): protobuf.IField =>
  fallback === undefined ? { id, type } : { id, type, options: { default: fallback } };
const message = (fields: Record<string, protobuf.IField>): protobuf.IType => ({ edition: "proto2", fields });

const SCHEMA = {
  Model: message({
    pieces: { ...field(1, "Piece"), rule: "repeated" },
    trainer: field(2, "Trainer"),
    normalizer: field(3, "Normalizer"),
  }),
  Piece: message({ text: field(1, "string"), score: field(2, "float"), type: field(3, "int32", 1) }),
  Trainer: message({
    algorithm: field(3, "int32", 1),
    spaceIsSuffix: field(24, "bool"),
    byteFallback: field(35, "bool"),
    bosPiece: field(46, "string", "<s>"),
    eosPiece: field(47, "string", "</s>"),
    padPiece: field(48, "string", "<pad>"),
  }),
  Normalizer: message({
    charsmap: field(2, "bytes"),
    addsDummySpace: field(3, "bool", true),
    removesExtraSpaces: field(4, "bool", true),
    escapesSpaces: field(5, "bool", true),
  }),
};

export function parseSentencePiece(bytes: Uint8Array, file: string): SentencePieceModel {
  try {
    const type = protobuf.Root.fromJSON({ nested: SCHEMA }).lookupType("Model");
    return checked(type.decode(bytes) as unknown as ModelProto);
  } catch (error) {
    throw damaged(file, `is not a whole SentencePiece model (${messageOf(error)})`);
  }
}

function checked({ pieces: stored, trainer, normalizer }: ModelProto): SentencePieceModel {
  // The settings follow the pieces, so their absence shows a file that was cut between two of those.
  if (!trainer || !normalizer) throw new Error(`it ends after ${stored.length} pieces, without its settings`);
  const pieces = stored.map(({ text, score, type }, id) => {
    if (text === "" || !Number.isFinite(score)) throw new Error(`piece ${id} has no text or no score`);
    return { text, score, type: named(PIECE_TYPES, type, "piece type") };
  });
  if (!pieces.some(({ type }) => type === "unknown")) throw new Error("it has no unknown piece");
  return {
    pieces,
    algorithm: named(ALGORITHMS, trainer.algorithm, "model type"),
    byteFallback: trainer.byteFallback,
    spaceIsSuffix: trainer.spaceIsSuffix,
    bosPiece: trainer.bosPiece,
    eosPiece: trainer.eosPiece,
    padPiece: trainer.padPiece,
    charsmap: Uint8Array.from(normalizer.charsmap),
    addsDummySpace: normalizer.addsDummySpace,
    removesExtraSpaces: normalizer.removesExtraSpaces,
    escapesSpaces: normalizer.escapesSpaces,
  };
}

function named<T>(names: readonly T[], code: number, what: string): T {
  const name = names[code - 1];
  if (name === undefined) throw new Error(`it has the unknown ${what} ${code}`);
  return name;
}
