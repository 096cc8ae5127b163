// What the files that stay on the Hub need to know once the headers are read. For those on disk it does nothing.
import { append, sum } from "../base/collections.js";
import { byteSize } from "../base/dtype.js";
import { present } from "../base/errors.js";
import type { Checkpoint } from "../formats/format.js";
import type { RemoteBytes, Stretch } from "../io/remote.js";
import type { StoredTensor } from "../layout/storage.js";
import { WHOLE } from "../quant/convention.js";
import { holdNumbers } from "../quant/numbers.js";

function storedTensors({ parts, quantization }: Checkpoint): StoredTensor[] {
  const packed = quantization?.modules.flatMap((module) => Object.values(module.parts)) ?? [];
  return [...parts.flatMap(({ tensors }) => tensors), ...packed];
}

export function isStreamed(checkpoint: Checkpoint): boolean {
  return storedTensors(checkpoint).some(({ chunks }) => chunks.some(({ file }) => file.remote));
}

/** Tells each remote file where its tensors lie, so that its ranges are cut along them. */
export function announceTensors(checkpoint: Checkpoint): void {
  const byFile = new Map<RemoteBytes, Stretch[]>();
  for (const { dtype, chunks } of storedTensors(checkpoint)) {
    for (const { file, offset, shape, strides } of chunks) {
      if (!file.remote || shape.includes(0)) continue;
      const span = 1 + sum(shape.map((size, axis) => (size - 1) * present(strides[axis])));
      append(byFile, file.remote, { offset, size: byteSize(dtype, span) });
    }
  }
  for (const [remote, stretches] of byFile) remote.expect(stretches);
}

/** The scales that planning and verifying read as numbers. Those of rows are compared only between ranks. */
export function holdScales({ quantization, layout }: Checkpoint): Promise<void> {
  const isSplit = Math.max(layout.tp, layout.etp) > 1;
  const tensors = quantization?.modules.flatMap(({ parts, convention: { block } }) => [
    parts.global,
    parts.input,
    parts.columns,
    block[0] === WHOLE || (block[1] === WHOLE && isSplit) ? parts.scales : undefined,
  ]);
  return holdNumbers(tensors?.filter((tensor) => tensor !== undefined) ?? []);
}
