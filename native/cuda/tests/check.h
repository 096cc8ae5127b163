// What the tests of the CUDA device share. A test fails by throwing.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "runtime/device.h"

namespace shardsmith::tests {

using Tests = std::vector<std::pair<std::string, std::function<void()>>>;

Tests kernel_tests();
Tests streaming_tests();
Tests shim_tests();

inline void require(bool condition, const std::string& what) {
  if (!condition) throw std::logic_error("expected that " + what);
}

template <class Error, class Body>
Error thrown_by(Body body) {
  try {
    body();
  } catch (const Error& error) {
    return error;
  }
  throw std::logic_error("expected an error");
}

template <class Body>
void require_error(const std::string& part, Body body) {
  const std::string message = thrown_by<DeviceError>(body).what();
  require(message.find(part) != std::string::npos, "\"" + message + "\" has \"" + part + "\"");
}

}  // namespace shardsmith::tests
