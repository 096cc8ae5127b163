# DeepSeek-V3 under another name. Its code comes with the checkpoint, and travels with the other assets.
extends: deepseek_v3
model_type: kimi_k2
architecture: DeepseekV3ForCausalLM
title: Kimi K2
