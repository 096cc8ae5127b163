"""A merged model gives the logits of PEFT's unmerged one."""

import json

import peft
import pytest
import torch
from safetensors.torch import save_file

from support import FP32_TOLERANCE, fixture_model
from support.bridge import TP, BridgeAdapter, fc1_shards, qkv_shards
from support.cli import convert, shardsmith
from support.hf import assert_verdict, judge, load
from support.tensors import read_safetensors, same_bits

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:The following rank_pattern")

TOKENS = torch.randint(101, (2, 24), generator=torch.Generator().manual_seed(0))
ATTENTION = ["q_proj", "k_proj", "v_proj", "o_proj"]
LINEARS = [*ATTENTION, "gate_proj", "up_proj", "down_proj"]
EXPERTS = ["experts.gate_up_proj", "experts.down_proj"]

VARIANTS = {
    "all-linear": ("llama", dict(target_modules="all-linear", init_lora_weights="orthogonal")),
    "rslora and patterns": (
        "qwen3",
        dict(
            target_modules=LINEARS,
            use_rslora=True,
            rank_pattern={r"1\.self_attn\.q_proj": 1, "q_proj": 5, "proj": 7},
            alpha_pattern={r"^model\.layers\.[02]\.mlp\..*": 0.5, "(k|v)_proj": 11},
        ),
    ),
    "some layers": (
        "mistral",
        dict(
            target_modules=ATTENTION,
            layers_to_transform=[0, 2],
            exclude_modules=["2.self_attn.v_proj"],
            init_lora_weights="nora",
        ),
    ),
    "conv1d and all biases": (
        "gpt2",
        dict(target_modules=r".*\.(c_attn|c_proj|c_fc|wpe)", fan_in_fan_out=True, bias="all"),
    ),
    "both tables": (
        "llama",
        dict(target_modules=["embed_tokens", "lm_head"], modules_to_save=["norm", "mlp"]),
    ),
    "tied embedding": ("qwen2", dict(target_modules=["embed_tokens", "q_proj"], bias="lora_only")),
    "tied head": ("qwen2", dict(target_modules=["lm_head"])),
    "tied head saved": ("gpt2", dict(target_modules=["c_attn"], modules_to_save=["lm_head"])),
    "tied embedding saved": ("qwen2", dict(target_modules=["v_proj"], modules_to_save=["embed_tokens"])),
    "tie kept": ("qwen2", dict(target_modules=["embed_tokens"], ensure_weight_tying=True)),
    "tie kept and saved": (
        "qwen2",
        dict(target_modules=["v_proj"], modules_to_save=["embed_tokens"], ensure_weight_tying=True),
    ),
    "fused experts and router": (
        "qwen3_moe_mixed",
        dict(
            target_modules=["q_proj"],
            target_parameters=[*EXPERTS, "gate.weight"],
            rank_pattern={"experts.down_proj": 3},
        ),
    ),
    "one fused parameter": ("mixtral", dict(target_modules=[], target_parameters=["gate_up_proj"])),
    "latents and shared experts": (
        "deepseek_v3",
        dict(target_modules="all-linear", target_parameters=EXPERTS),
    ),
    "a saved router with its bias": ("glm4_moe", dict(target_modules=ATTENTION, modules_to_save=["gate"])),
    "a gated shared expert": ("qwen2_moe", dict(target_modules=r".*shared_expert(_gate|\..*_proj)")),
    "fused projections": ("phi3", dict(target_modules="all-linear")),
    "transposed and alternating experts": (
        "gpt_oss",
        dict(target_modules="all-linear", target_parameters=[*EXPERTS, "router.weight"]),
    ),
    "experts by their old names": ("mixtral", dict(target_modules=["w1", "w2", "w3", "gate"])),
}


def trained(family, **settings):
    """Whatever training would change is moved at random."""
    torch.manual_seed(1)
    model = peft.get_peft_model(
        load(fixture_model(family))[0], peft.LoraConfig(r=2, lora_alpha=3, **settings)
    )
    with torch.no_grad():
        for parameter in model.parameters():
            if parameter.requires_grad:
                parameter += 0.1 * torch.randn_like(parameter)
    return model.eval()


@torch.no_grad()
def record(model, family, folder):
    logits = model(TOKENS).logits
    plain = load(fixture_model(family))[0](TOKENS).logits
    assert (logits - plain).abs().max() > 100 * FP32_TOLERANCE, "the adapter changes too little to be missed"
    save_file({"input_ids": TOKENS, "logits": logits.contiguous()}, folder / "logits.safetensors")
    return folder / "logits.safetensors"


def assert_merges(base, adapter, expected, folder):
    assert_verdict(judge(convert(base, folder / "merged", "hf", "--lora", adapter), expected), 101)


@pytest.mark.parametrize("variant", VARIANTS)
def test_variant(variant, tmp_path):
    family, settings = VARIANTS[variant]
    model = trained(family, **settings)
    model.save_pretrained(tmp_path / "adapter")
    assert_merges(fixture_model(family), tmp_path / "adapter", record(model, family, tmp_path), tmp_path)


@pytest.mark.parametrize("modules_to_save", [None, ["lm_head"]])
def test_saved_base_layers_in_a_pickle(modules_to_save, tmp_path):
    model = trained("qwen2", target_modules=["q_proj"], modules_to_save=modules_to_save)
    model.get_input_embeddings().weight.data *= 1.1
    model.save_pretrained(tmp_path / "adapter", safe_serialization=False, save_embedding_layers=True)
    assert_merges(fixture_model("qwen2"), tmp_path / "adapter", record(model, "qwen2", tmp_path), tmp_path)
    config = json.loads((tmp_path / "merged" / "config.json").read_text())
    assert config["tie_word_embeddings"] is (modules_to_save is None)


def test_experts_one_by_one(tmp_path):
    """As PEFT saves them under transformers 4. It fuses them as it loads them."""
    torch.manual_seed(2)
    factors = {}
    for name, weight in read_safetensors(fixture_model("mixtral")).items():
        if ".experts." in name:
            module = f"base_model.model.{name.removesuffix('.weight')}"
            factors[f"{module}.lora_A.weight"] = 0.2 * torch.randn(2, weight.shape[1])
            factors[f"{module}.lora_B.weight"] = 0.2 * torch.randn(weight.shape[0], 2)
    adapter = tmp_path / "adapter"
    peft.LoraConfig(r=2, lora_alpha=3, target_modules=["w1", "w2", "w3"]).save_pretrained(adapter)
    save_file(factors, adapter / "adapter_model.safetensors")
    model = peft.PeftModel.from_pretrained(load(fixture_model("mixtral"))[0], adapter)
    assert_merges(fixture_model("mixtral_fused"), adapter, record(model, "mixtral", tmp_path), tmp_path)


def test_our_runtime_on_a_sharded_base(tmp_path):
    model = trained("mixtral", target_modules=ATTENTION, target_parameters=EXPERTS)
    model.save_pretrained(tmp_path / "adapter")
    base = convert(fixture_model("mixtral"), tmp_path / "base", "megatron-torch", "--tp", 2, "--ep", 2)
    shardsmith(
        "verify", base, "--lora", tmp_path / "adapter", "--reference", record(model, "mixtral", tmp_path)
    )


def test_half_precision_is_rounded_once(tmp_path):
    trained("llama", target_modules=LINEARS).save_pretrained(tmp_path / "adapter")
    base = convert(fixture_model("llama"), tmp_path / "base", "hf", "--dtype", "bf16")
    half = read_safetensors(convert(base, tmp_path / "half", "hf", "--lora", tmp_path / "adapter"))
    full = convert(base, tmp_path / "full", "hf", "--lora", tmp_path / "adapter", "--dtype", "fp32")
    assert all(same_bits(half[name], weight.bfloat16()) for name, weight in read_safetensors(full).items())


def factors_of(module):
    return module.lora_A["default"].weight.data, module.lora_B["default"].weight.data


def sharing_a(*modules):
    """A fused layer has one A."""
    a = factors_of(modules[0])[0]
    for module in modules:
        factors_of(module)[0].copy_(a)
    return a, [factors_of(module)[1] for module in modules]


def add_whole(adapter, name, module, leading):
    a, b = factors_of(module)
    adapter.add(name, a, b.chunk(TP), leading)


@pytest.mark.parametrize("kind", ["lora.LoRA", "canonical_lora.CanonicalLoRA"])
def test_bridge_dense(kind, tmp_path):
    model, adapter = trained("llama", target_modules=LINEARS), BridgeAdapter()
    layers = model.base_model.model.model.layers
    for i, layer in enumerate(layers):
        attention, mlp, leading = layer.self_attn, layer.mlp, [(i, len(layers))]
        qkv, fc1 = "decoder.layers.self_attention.linear_qkv.adapter", "decoder.layers.mlp.linear_fc1.adapter"
        add_whole(adapter, qkv.replace("qkv", "proj"), attention.o_proj, leading)
        add_whole(adapter, fc1.replace("fc1", "fc2"), mlp.down_proj, leading)
        if kind == "lora.LoRA":
            a, b = sharing_a(attention.q_proj, attention.k_proj, attention.v_proj)
            adapter.add(qkv, a, qkv_shards(*b, model.config.num_key_value_heads), leading)
            a, b = sharing_a(mlp.gate_proj, mlp.up_proj)
            adapter.add(fc1, a, fc1_shards(*b), leading)
        else:
            for name, owner, parts in (qkv, attention, "qkv"), (fc1, mlp, ["gate", "up"]):
                for part in parts:
                    add_whole(adapter, f"{name}.adapter_{part}", getattr(owner, f"{part}_proj"), leading)
    saved = adapter.save(tmp_path / "adapter", kind, dim=2, alpha=3)
    assert_merges(fixture_model("llama"), saved, record(model, "llama", tmp_path), tmp_path)


@pytest.mark.parametrize("shared", [False, True])
def test_bridge_grouped_experts(shared, tmp_path):
    model, adapter = trained("qwen3_moe", target_modules=[], target_parameters=EXPERTS), BridgeAdapter()
    count = model.config.num_experts
    for i, layer in enumerate(model.base_model.model.model.layers):
        for linear, wrapper in ("fc1", layer.mlp.experts.base_layer), ("fc2", layer.mlp.experts):
            a, b = factors_of(wrapper)
            a, b = a.view(count, 2, -1), b.view(-1, 2, count)
            if shared:
                a[1:], b[..., 1:] = a[:1], b[..., :1].clone()
            for e in range(1 if shared else count):
                shards = fc1_shards(*b[..., e].chunk(2)) if linear == "fc1" else b[..., e].chunk(TP)
                name = f"decoder.layers.{i}.mlp.experts.experts.linear_{linear}.adapter"
                adapter.add(name, a[e], shards, [] if shared else [(e, count)])
    saved = adapter.save(tmp_path / "adapter", "lora.LoRA", dim=4, alpha=3, normalize_moe_lora=True)
    assert_merges(fixture_model("qwen3_moe"), saved, record(model, "qwen3_moe", tmp_path), tmp_path)
