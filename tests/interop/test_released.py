"""Every tensor of the released models is accounted for. The files are sparse, so only their headers exist."""

import copy
import json
import math
import re

import pytest
import torch
import yaml
from transformers import AutoConfig, AutoModelForCausalLM
from transformers.core_model_loading import revert_weight_conversion

from recipes.translators import TRANSLATORS
from support import INTEROP, sparse
from support.cli import shardsmith

RELEASED = yaml.safe_load((INTEROP / "support/released.yaml").read_text())
MTP_COPIES = "embed_tokens", "shared_head.head"


def saved_shapes(config):
    """What `save_pretrained` would write."""
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(config)
    state = revert_weight_conversion(model, model.state_dict())
    is_saved = {name: not (config.tie_word_embeddings and name == "lm_head.weight") for name in state}
    return {name: list(tensor.shape) for name, tensor in state.items() if is_saved[name]}


def mtp_shapes(config, shapes):
    """As DeepSeek's README_WEIGHTS.md has it: one more layer, with six more tensors."""
    last, layer = (f"model.layers.{config.num_hidden_layers + i}." for i in (-1, 0))
    hidden = config.hidden_size
    own = dict.fromkeys(("enorm", "hnorm", "shared_head.norm"), (hidden,))
    own |= dict.fromkeys(MTP_COPIES, (config.vocab_size, hidden)) | {"eh_proj": (hidden, 2 * hidden)}
    repeated = {name.replace(last, layer): shape for name, shape in shapes.items() if name.startswith(last)}
    return repeated | {f"{layer}{name}.weight": shape for name, shape in own.items()}


def stored(name, shape, method):
    """The tensors that stand for one, under the names of DeepSeek's inference code and OpenAI's."""
    if method == "fp8" and re.search(r"(self_attn|mlp)\..*proj(_with_mqa)?\.weight$", name):
        blocks = [math.ceil(size / 128) for size in shape]
        return {name: ("F8_E4M3", shape), f"{name}_scale_inv": ("F32", blocks)}
    if method == "mxfp4" and re.search(r"experts\.\w+_proj$", name):
        experts, inputs, outputs = shape
        blocks = [experts, outputs, inputs // 32]
        return {f"{name}_blocks": ("U8", [*blocks, 16]), f"{name}_scales": ("U8", blocks)}
    return {name: ("F32" if name.endswith("correction_bias") else "BF16", shape)}


def count(shapes):
    return sum(math.prod(shape) for shape in shapes)


def test_every_decoder_family_has_one():
    covered = {model.get("saved_as", model["config"]["model_type"]) for model in RELEASED.values()}
    translators = {family for family, _ in TRANSLATORS.values()}
    assert covered | translators == {family["name"] for family in shardsmith("families")["families"]}


@pytest.mark.parametrize("name", RELEASED)
def test_a_dry_run_accounts_for_every_tensor(tmp_path, name):
    release, source = RELEASED[name], tmp_path / "source"
    config, quantization = (
        AutoConfig.for_model(**copy.deepcopy(release["config"])),
        release.get("quantization"),
    )
    shapes = saved_shapes(config)
    assert round(count(shapes.values()) / 1e9, 1) == release["billions"]
    mtp = mtp_shapes(config, shapes) if release["config"].get("num_nextn_predict_layers") else {}
    copies = [shape for name, shape in mtp.items() if name.removesuffix(".weight").endswith(MTP_COPIES)]

    source.mkdir()
    family = release.get("saved_as", config.model_type)
    changes = dict(model_type=family, **({"quantization_config": quantization} if quantization else {}))
    (source / "config.json").write_text(json.dumps(config.to_diff_dict() | changes))
    method = quantization and quantization["quant_method"]
    parts = (stored(name, shape, method) for name, shape in (shapes | mtp).items())
    sparse.save(source, {name: entry for part in parts for name, entry in part.items()})

    options = "--to", "megatron-torch", "--dtype", "bf16", "--dry-run", *release["layout"].split()
    plan = shardsmith("convert", source, tmp_path / "out", *options)
    assert (plan["source"]["family"], plan["leftOut"]) == (family, [])
    assert plan["source"]["parameters"] == count((shapes | mtp).values()) - count(copies)
    assert plan["bytes"] >= 2 * plan["source"]["parameters"]
