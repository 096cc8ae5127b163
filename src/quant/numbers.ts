// Scales and stated sizes are read without waiting, so those of a remote file are fetched beforehand.
import { groupBy, mapConcurrently } from "../base/collections.js";
import { type StoredTensor, sizeOf } from "../layout/storage.js";

export async function holdNumbers(tensors: readonly StoredTensor[]): Promise<void> {
  const stretches = tensors.flatMap(({ dtype, chunks }) =>
    chunks.map(({ file, offset, shape }) => ({
      remote: file.remote,
      offset,
      size: sizeOf({ dtype, shape }),
    })),
  );
  await mapConcurrently([...groupBy(stretches, ({ remote }) => remote)], async ([remote, ofFile]) =>
    remote?.hold(ofFile),
  );
}
