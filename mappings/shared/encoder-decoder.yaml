# What transformers' encoder-decoders have in common.
extends: transformers

config:
  keys:
    d_model: hidden
  write:
    is_encoder_decoder: true
  defaults: { tie_word_embeddings: true }
  inert:
    - "*_layerdrop"
    - "*_loss_coef"
    - init_std
    - initializer_factor
    - is_decoder
    - num_labels
    - prefix
    - tokenizer_class
    # Settings of generation, which older configs hold.
    - do_sample
    - early_stopping
    - force_bos_token_to_be_generated
    - length_penalty
    - min_length
    - no_repeat_ngram_size
    - num_beams
