extends: from-fairseq
model_type: fsmt
architecture: FSMTForConditionalGeneration
title: FSMT
spec: { norm_after: true, positions: sinusoid }

config:
  keys:
    src_vocab_size: source_vocab
    tgt_vocab_size: vocab
  defaults: { tie_word_embeddings: false }
  inert: [langs, decoder, vocab_size]

tensors:
  model.shared: []
  model.decoder.output_projection: head
  # transformers 5 saves the sinusoids, and 4 does not.
  model.encoder.embed_positions: { parts: [encoder.unused_positions, encoder.positions], optional: true }
  model.decoder.embed_positions: { parts: [unused_positions, positions], optional: true }
