"""Write a PEFT model's factors as Megatron-Bridge saves its own, with a chunk for each rank's shard."""

import json

import torch
import torch.distributed.checkpoint as dcp
import yaml
from torch.distributed.checkpoint.metadata import ChunkStorageMetadata, MetadataIndex, TensorProperties
from torch.distributed.checkpoint.planner import SavePlan, TensorWriteData, WriteItem, WriteItemType

TP = 2


class ChunkPlanner(dcp.DefaultSavePlanner):
    """Lets one process save the chunks of all ranks."""

    def __init__(self, shapes, chunks):
        super().__init__()
        self.shapes, self.chunks = shapes, chunks

    def create_local_plan(self):
        def item(name, origin, data):
            chunk = ChunkStorageMetadata(torch.Size(origin), data.shape)
            about = TensorWriteData(chunk, TensorProperties(dtype=data.dtype), torch.Size(self.shapes[name]))
            return WriteItem(MetadataIndex(name, origin), WriteItemType.SHARD, tensor_data=about)

        self.plan = SavePlan([item(*key, data) for key, data in self.chunks.items()], planner_data={})
        return self.plan

    def resolve_data(self, item):
        return self.chunks[item.index.fqn, tuple(item.index.offset)]


class BridgeAdapter:
    def __init__(self):
        self.shapes, self.chunks = {}, {}

    def add(self, module, a, b, leading=()):
        """`leading` has (index, count) of each axis in front. Rank t computes with the t-th of `b`."""
        is_row_parallel = "linear_proj" in module or "linear_fc2" in module
        self.add_pieces(
            f"{module}.linear_in.weight", a.chunk(TP, int(is_row_parallel)), int(is_row_parallel), leading
        )
        if "linear_fc1" in module:  # Whatever a rank holds is saved as a gate and an up half.
            b = [shard.chunk(2)[half] for half in range(2) for shard in b]
        self.add_pieces(f"{module}.linear_out.weight", b, 0, leading)

    def add_pieces(self, name, pieces, axis, leading):
        self.shapes[name] = (*(count for _, count in leading), *torch.cat(pieces, axis).shape)
        for i, piece in enumerate(pieces):
            corner = [i * size if along == axis else 0 for along, size in enumerate(piece.shape)]
            data = piece.detach().reshape(*(1 for _ in leading), *piece.shape).clone()
            self.chunks[name, (*(index for index, _ in leading), *corner)] = data

    def save(self, root, kind, **peft):
        folder = root / "iter_0000005"
        dcp.save({}, checkpoint_id=folder, planner=ChunkPlanner(self.shapes, self.chunks), no_dist=True)
        (folder / "metadata.json").write_text(json.dumps({"sharded_backend": "torch_dist"}))
        config = {
            "model": {"tensor_model_parallel_size": TP},
            "peft": {"_target_": f"megatron.bridge.peft.{kind}", **peft},
        }
        (folder / "run_config.yaml").write_text(yaml.safe_dump(config))
        (root / "latest_checkpointed_iteration.txt").write_text("5")
        return root


def qkv_shards(q, k, v, groups):
    rows = [
        part
        for group in zip(q.chunk(groups), k.chunk(groups), v.chunk(groups), strict=True)
        for part in group
    ]
    return torch.cat(rows).chunk(TP)


def fc1_shards(gate, up):
    return [torch.cat(halves) for halves in zip(gate.chunk(TP), up.chunk(TP), strict=True)]
