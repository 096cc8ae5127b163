import protobuf from "protobufjs/minimal.js";

/** A BPE model of seven pieces, without a character map. */
export function sentencePiece() {
  const writer = protobuf.Writer.create();
  const types = [2, 3, 3];
  for (const [id, text] of ["<unk>", "<s>", "</s>", "▁a", "▁", "a", "b"].entries()) {
    writer.uint32(0x0a).fork().uint32(0x0a).string(text).uint32(0x15).float(-id);
    writer
      .uint32(0x18)
      .int32(types[id] ?? 1)
      .ldelim();
  }
  return writer.uint32(0x12).bytes([0x18, 2]).uint32(0x1a).bytes([0x20, 1]).finish();
}
