// The kernels of one instruction set. Those of the data path give the same bits as the scalar reference.
#pragma once

#include <vector>

#include "cpu/dtype.h"
#include "cpu/measures.h"
#include "quant/decode_kernels.h"
#include "quant/encoders.h"

namespace shardsmith {

struct Compute;

struct Kernels {
  const char* name;

  // Converts `count` elements between two different types. False if a finite value became infinite.
  bool (*cast)(const uint8_t* from, DType from_type, uint8_t* to, DType to_type, size_t count);

  // to[c][r] = from[r][c], for elements of 2 or 4 bytes. A pitch is the bytes from one row to the next.
  void (*transpose)(const uint8_t* from, size_t from_pitch, uint8_t* to, size_t to_pitch, size_t rows,
                    size_t cols, size_t element_size);

  // Advances a raw CRC-32 register (see crc32.h) over `size` bytes.
  uint32_t (*crc32)(uint32_t raw, const uint8_t* data, size_t size);

  const Measures& measures;
  const Decoders& decoders;
  const Encoders& encoders;

  // Null in the scalar set, whose operations are those of cpu/reference.h.
  const Compute* compute;
};

namespace scalar {
extern const Kernels kernels;
extern const Measures measures;
extern const Encoders encoders;
}  // namespace scalar

// The sets that this CPU can run, fastest first. The last is the scalar reference.
std::vector<const Kernels*> supported_kernels();

}  // namespace shardsmith
