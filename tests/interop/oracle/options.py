"""The oracle's command line."""

import argparse
from pathlib import Path

import oracle
from oracle.flags import FAMILIES, LAYOUT


def add_shared(parser, family_required):
    add = parser.add_argument
    add("dir", help="the directory that holds the tracker file")
    add("--family", choices=FAMILIES, required=family_required)
    add("--fused-gelu", action="store_true", help="with --family: leave bias_gelu_fusion on")
    for size in "tp", "pp", "ep":
        add(f"--{size}", type=int, default=1)
    add("--etp", type=int, help="default: --tp")
    add("--vpp", type=int)
    add(
        "--names",
        choices=["local", "te"],
        default="local",
        help="te: imitate Transformer Engine's names (add -- --moe-grouped-gemm for weightN)",
    )
    add("--format", choices=["torch_dist", "torch"], default="torch_dist", help="when saving")
    add(
        "--key-style",
        choices=["non_homogeneous_layers", "singleton_local_shards"],
        help="when saving torch_dist: turn this on in content_metadata",
    )
    add("--verbose", action="store_true", help="show Megatron's output on stderr")


def add_make(parser):
    add_shared(parser, family_required=True)
    parser.add_argument("--optimizer", action="store_true", help="also store Adam's state")
    parser.add_argument("--seed", type=int, default=1)


def add_load(parser):
    add_shared(parser, family_required=False)
    add = parser.add_argument
    add("--flags", type=Path, help="file of Megatron flags that alone describes model and layout")
    add("--out", help="safetensors file for input_ids and logits")
    add("--expect", help="safetensors file with input_ids and, optionally, logits")
    add("--resave", help="let Megatron write what it loaded to this directory")
    add("--allow-unused", action="store_true", help="torch_dist: spare tensors pass")
    add("--exact-extra-state", action="store_true", help="torch: _extra_state keys must be the model's")
    add("--plain-queries", action="store_true", help="patch MLA to have no query norm without a latent")
    add("--tolerance", type=float, default=1e-4)


def adopt_flags_file(opt):
    """The launcher needs the sizes, and the model the names, before Megatron parses the file."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for size, flag in LAYOUT.items():
        parser.add_argument(flag, dest=size, type=int, default=None if size in ("etp", "vpp") else 1)
    parser.add_argument("--transformer-impl")
    found, _ = parser.parse_known_args(opt.flags.read_text().split())
    vars(opt).update({size: getattr(found, size) for size in LAYOUT})
    opt.names = "local" if found.transformer_impl == "local" else "te"


def parse(argv):
    parser = argparse.ArgumentParser(
        "python -m oracle", description=oracle.__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(required=True, dest="command")
    add_make(commands.add_parser("make"))
    add_load(commands.add_parser("load"))
    commands.add_parser("flags", help="list the flags of Megatron's parser")
    commands.add_parser("serve")
    cut = argv.index("--") if "--" in argv else len(argv)
    opt = parser.parse_args(argv[:cut])
    opt.argv, opt.extra = argv, argv[cut + 1 :]
    if opt.command == "load" and opt.flags:
        adopt_flags_file(opt)
    return opt
