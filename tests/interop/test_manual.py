"""The manual's shell and Python blocks run as printed, with tiny models under the names that they use."""

import os
import re
import shutil
import subprocess
import sys

import peft
import pytest
import torch
import transformers
import yaml
from huggingface_hub import hf_hub_download

from recipes.models import build, save_logits
from support import FIXTURES, ROOT
from support.cli import MAIN, convert
from support.translation import add_tokenizer, write_lines
from test_own_family import GEMMA, SIZES, VISION, saved

PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.S | re.M)
# .ci/run and .ci/install run those that install, build and test.
INSTALLS = re.compile(r"^(npm|npx shardsmith doctor|git clone)\b.*\n", re.M)
WIDE = dict(hidden_size=64, head_dim=16, intermediate_size=128, num_hidden_layers=2)


def llama(path):
    build("llama", **WIDE).save_pretrained(path)
    return add_tokenizer(path)


def sharded(path):
    convert(llama(path.with_name("unsharded")), path, "megatron", "--tp", 2)
    save_logits(build("llama", **WIDE), path.with_name("logits.safetensors"))


def adapter(path):
    config = peft.LoraConfig(r=2, target_modules=["q_proj"], init_lora_weights=False)
    peft.get_peft_model(build("llama", **WIDE), config).save_pretrained(path)


def glm4(path):
    config = transformers.Glm4Config(**SIZES | dict(vocab_size=101), head_dim=8)
    saved(transformers.Glm4ForCausalLM(config), path).rename(path.with_name("logits.safetensors"))
    add_tokenizer(path)


def gemma(path):
    sizes = dict(text_config=SIZES | GEMMA, vision_config=dict(VISION), mm_tokens_per_image=4)
    saved(transformers.Gemma3ForConditionalGeneration(transformers.Gemma3Config(**sizes)), path)


def training_run(path):
    build("mixtral", vocab_size=32000).save_pretrained(path.with_name("untrained"))
    path.mkdir()
    convert(path.with_name("untrained"), path / "checkpoints", "megatron-torch", "--tp", 2)


STAND_INS = {
    "model": llama,
    "model-hf": llama,
    "base": llama,
    "model-megatron": sharded,
    "adapter": adapter,
    "GLM-4": glm4,
    "gemma-3-4b-it": gemma,
    "run": training_run,
    "wmt": lambda path: shutil.copytree(FIXTURES / "fairseq/post_norm", path),
    "tokenizer.model": lambda path: shutil.copy(hf_hub_download("google-t5/t5-small", "spiece.model"), path),
    "corpus.jsonl": lambda path: write_lines(path, ['{"text": "the shards of a model"}'] * 4),
    "test.de": lambda path: write_lines(path, ["the other thing.", "and the end"]),
    "test.en": lambda path: write_lines(path, ["another thing.", "the end"]),
}


def script_of(kind, text):
    """A YAML block is a file that its first line names, or a workflow."""
    if kind == "python":
        return f"{sys.executable} - <<'END'\n{text}END\n"
    if kind == "yaml" and (name := re.match(r"# (\w+\.yaml)\n", text)):
        return f"cat > {name[1]} <<'END'\n{text}END\n"
    if kind == "yaml" and "jobs" in (yaml.safe_load(text) or {}):
        steps = yaml.safe_load(text)["jobs"]["verify"]["steps"]
        return INSTALLS.sub("", "".join(f"{step['run']}\n" for step in steps if "run" in step)).replace(
            "npx ", ""
        )
    return INSTALLS.sub("", text) if kind == "sh" else ""


SCRIPTS = {
    name: "".join(script_of(*block) for block in BLOCK.findall(path.read_text()))
    for name, path in PAGES.items()
}


@pytest.mark.parametrize("name", [name for name, script in SCRIPTS.items() if script])
def test_the_commands_of_a_page(tmp_path, name):
    torch.manual_seed(0)
    for stand_in, make in STAND_INS.items():
        if re.search(rf"(?<=\s){re.escape(stand_in)}(?=[\s/])", re.sub(r"#.*", "", SCRIPTS[name])):
            make(tmp_path / stand_in)
    (tmp_path / "shardsmith").symlink_to(MAIN)
    environment = {**os.environ, "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-exc", SCRIPTS[name]], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    shutil.rmtree(tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[name].read_text()):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.M) if anchor else [""]
        assert anchor in [
            re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
        ], f"{target}#{anchor}"
