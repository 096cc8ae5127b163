"""Megatron-Core as a judge, and layouts in the words of both the command and the oracle."""

from dataclasses import dataclass, fields

from support.cli import convert

DIST, TORCH = "megatron", "megatron-torch"


def options(values):
    return [word for name, value in values.items() if value for word in (f"--{name}", value)]


@dataclass(frozen=True)
class Layout:
    """Fields are options of `convert`. None leaves one out, so that the defaults are judged too."""

    tp: int | None = None
    pp: int | None = None
    vpp: int | None = None
    ep: int | None = None
    etp: int | None = None
    first_stage_layers: int | None = None
    last_stage_layers: int | None = None
    layer_impl: str | None = None
    experts: str | None = None
    max_shard_size: str | None = None

    def convert_options(self):
        return options({field.name.replace("_", "-"): getattr(self, field.name) for field in fields(self)})

    def oracle_options(self, moe):
        sizes = {size: getattr(self, size) for size in ("tp", "pp", "vpp", "ep", "etp")}
        stages = {
            "decoder-first-pipeline-num-layers": self.first_stage_layers,
            "decoder-last-pipeline-num-layers": self.last_stage_layers,
        }
        names = self.layer_impl or "te"
        grouped = ["--moe-grouped-gemm"] if moe and names == "te" and self.experts != "sequential" else []
        return [*options(sizes), "--names", names, "--", *options(stages), *grouped]

    def write(self, source, target, to):
        return convert(source, target, to, *self.convert_options())

    def __str__(self):
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return "_".join(f"{k}{v}" if isinstance(v, int) else v for k, v in values.items() if v) or "plain"


class Megatron:
    def __init__(self, ask):
        self.ask = ask

    def attempt(self, *arguments):
        return self.ask([str(word) for word in arguments])

    def run(self, *arguments):
        report = self.attempt(*arguments)
        assert "error" not in report, f"oracle {' '.join(map(str, arguments))}\n{report['error']}"
        return report

    def assert_agrees(self, checkpoint, expected, tokens, *arguments):
        """It loads without the lenient retry, and gives the expected logits for every real token."""
        report = self.run("load", checkpoint, "--expect", expected, "--exact-extra-state", *arguments)
        assert report["tokens_compared"] == tokens, report


def flags_only(checkpoint):
    return ["--flags", checkpoint / "megatron_flags.txt"]
