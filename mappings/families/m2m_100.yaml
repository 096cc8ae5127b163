extends: from-fairseq
model_type: m2m_100
architecture: M2M100ForConditionalGeneration
title: M2M100 and NLLB
spec: { positions: sinusoid }

config:
  notices:
    transformers 4 would give the encoder and the decoder one embedding, so load this model in transformers 5: "!shared_embedding"
