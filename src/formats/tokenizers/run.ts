// What a training run's args say about its tokenizer.

export interface TokenizerRun {
  /** Megatron's `tokenizer_type`. */
  readonly type?: string | undefined;
  /** The files that it used, by their names among the assets. They choose among several. */
  readonly files?: readonly string[];
  /** A key of `encodings` in mappings/tokenizers.yaml. */
  readonly encoding?: string | undefined;
  /** The size that a list of ranks is cut to, with its special tokens. */
  readonly size?: number | undefined;
  /** They go before a list of ranks. After any other vocabulary go those that it lacks. */
  readonly special?: readonly string[] | undefined;
  /** How many ids go before a list of ranks. */
  readonly specialCount?: number | undefined;
  /** The older wrappers. That of SentencePiece adds tokens of its own, and this many `<extra_id_N>`. */
  readonly legacy?: { readonly extraIds: number } | undefined;
  readonly chatTemplate?: string | undefined;
}
