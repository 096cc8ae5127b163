# What a tokenizer's files leave to the code that loads them. docs/tokenizers.md says how an entry is chosen.
#
# pattern      cuts a text into words, in Oniguruma's syntax. Without one, that of the ByteLevel step applies.
# tokens       the size of the vocabulary without its special tokens, by which it is recognized.
# special      follow the vocabulary. `reserved` fills them up to `count`, with {n} counting from `from`. `last` ends them.
encodings:
  gpt2:
    tokens: 50256
    special: ["<|endoftext|>"]
    bos: <|endoftext|>
    eos: <|endoftext|>
  llama3:
    tokens: 128000
    pattern: |-
      (?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+
    special:
      - <|begin_of_text|>
      - <|end_of_text|>
      - <|reserved_special_token_0|>
      - <|reserved_special_token_1|>
      - <|finetune_right_pad_id|>
      - <|reserved_special_token_2|>
      - <|start_header_id|>
      - <|end_header_id|>
      - <|eom_id|>
      - <|eot_id|>
      - <|python_tag|>
    reserved: { name: "<|reserved_special_token_{n}|>", from: 3, count: 256 }
    bos: <|begin_of_text|>
    eos: <|end_of_text|>
    adds_bos: true
  qwen:
    tokens: 151643
    pattern: |-
      (?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+
    nfc: true
    special: ["<|endoftext|>", "<|im_start|>", "<|im_end|>"]
    reserved: { name: "<|extra_{n}|>", from: 0, count: 208 }
    eos: <|endoftext|>
  cl100k:
    tokens: 100256
    pattern: |-
      (?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s+\z|\s*[\r\n]|\s+(?!\S)|\s
    special: ["<|reserved_100256|>", "<|endoftext|>", "<|fim_prefix|>", "<|fim_middle|>", "<|fim_suffix|>"]
    reserved: { name: "<|reserved_{n}|>", from: 100261, count: 20 }
    last: ["<|endofprompt|>"]
    eos: <|endoftext|>
  o200k:
    tokens: 199998
    pattern: |-
      [^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+(?i:'s|'t|'re|'ve|'m|'ll|'d)?|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*(?i:'s|'t|'re|'ve|'m|'ll|'d)?|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+
    special:
      - <|startoftext|>
      - <|endoftext|>
      - <|reserved_200000|>
      - <|reserved_200001|>
      - <|return|>
      - <|constrain|>
      - <|reserved_200004|>
      - <|channel|>
      - <|start|>
      - <|end|>
      - <|message|>
      - <|reserved_200009|>
      - <|reserved_200010|>
      - <|reserved_200011|>
      - <|call|>
    reserved: { name: "<|reserved_{n}|>", from: 200013, count: 20 }
    last: ["<|endofprompt|>"]
    bos: <|startoftext|>
    eos: <|endoftext|>
  # Megatron's `tiktoken_pattern`. The special tokens of its JSON vocabulary come first, and its args name them.
  v1:
    pattern: |-
      [^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]|\s+(?!\S)|\s+
  v2:
    pattern: |-
      [^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+

# For each kind of file, when nothing else tells.
assumed: { rank-lines: llama3, rank-list: v2, merges: gpt2 }

# The `tokenizer_class` values, less "Fast", whose work a built tokenizer.json can do. Any other keeps its own files.
classes:
  PreTrainedTokenizer: {}
  TokenizersBackend: {}
  LlamaTokenizer: { adds_bos: true }
  GemmaTokenizer: { adds_bos: true }
  GPT2Tokenizer: { encoding: gpt2 }
  Qwen2Tokenizer: { encoding: qwen }

# Megatron's `tokenizer_type` values. Those that are not here put no token before a text.
types:
  Llama2Tokenizer: { adds_bos: true }
  Llama3Tokenizer: { adds_bos: true, encoding: llama3 }
  MistralTokenizer: { adds_bos: true }
  HuggingFaceTokenizer: { adds_bos: true }
  GPT2BPETokenizer: { encoding: gpt2 }

# The `model_type` values for which transformers 5 takes only the vocabulary from tokenizer.json, whatever class is
# named, and the encoding that it then applies.
imposed: { qwen2: qwen }

# For each `language_codes` of M2M100Tokenizer: the languages whose tags follow vocab.json, in order.
languages:
  m2m100: >-
    af am ar ast az ba be bg bn br bs ca ceb cs cy da de el en es et fa ff fi fr fy ga gd gl gu ha he hi hr
    ht hu hy id ig ilo is it ja jv ka kk km kn ko lb lg ln lo lt lv mg mk ml mn mr ms my ne nl no ns oc or pa
    pl ps pt ro ru sd si sk sl so sq sr ss su sv sw ta th tl tn tr uk ur uz vi wo xh yi yo zh zu
  wmt21: en ha is ja cs ru zh de
