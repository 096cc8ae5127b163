// The steps that quantize. They run on the host whatever the device, since they go from file to file.
#include "quant/encode.h"
#include "runtime/session.h"

namespace shardsmith {

ReadoutPtr Session::largest(MatrixPtr source) {
  return record_readout([=] { return Readout{largest_in(kernels_, workers_, *source)}; }, source->bytes());
}

ReadoutPtr Session::encode(MatrixPtr source, Encoding encoding, std::vector<EncodeTarget> targets) {
  validate(encoding, source->band(0, source->rows), targets, files_.files());
  return record_readout(
      [=] {
        has_written_ = true;
        const ErrorSums sums = encode_matrix(kernels_, workers_, files_, *source, encoding, targets);
        return Readout{sums.squared_error, sums.squared_size};
      },
      source->bytes());
}

}  // namespace shardsmith
