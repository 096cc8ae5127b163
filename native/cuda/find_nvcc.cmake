# Sets `nvcc_works`. An nvcc that cannot build the kernels must not stop the build, and enable_language would.
include(CheckLanguage)

# check_language has tried a plain file, unless the user named the compiler. This adds what the kernels need:
# C++17 (nvcc 11), with the host's standard library.
function(probe_nvcc result)
  set(probe ${CMAKE_CURRENT_BINARY_DIR}/probe.cu)
  file(WRITE ${probe} "#include <cuda_fp16.h>\n#include \"runtime/device.h\"\n__global__ void probe() {}\n")
  separate_arguments(flags UNIX_COMMAND "$ENV{CUDAFLAGS} ${CMAKE_CUDA_FLAGS}")
  if(CMAKE_CUDA_HOST_COMPILER)
    list(APPEND flags -ccbin ${CMAKE_CUDA_HOST_COMPILER})
  elseif(NOT "$ENV{CUDAHOSTCXX}" STREQUAL "")
    list(APPEND flags -ccbin $ENV{CUDAHOSTCXX})
  endif()
  execute_process(
    COMMAND ${CMAKE_CUDA_COMPILER} ${flags} -std=c++17 -I${CMAKE_CURRENT_SOURCE_DIR}/..
      -c ${probe} -o ${probe}.o
    RESULT_VARIABLE status OUTPUT_VARIABLE output ERROR_VARIABLE output)
  if(status EQUAL 0)
    set(${result} TRUE PARENT_SCOPE)
  else()
    message(WARNING "${CMAKE_CUDA_COMPILER} cannot build the CUDA kernels (${status}):\n${output}")
  endif()
endfunction()

set(nvcc_works FALSE)
# CMake knows CUDA's C++17 and architectures from 3.18 on.
if(SHARDSMITH_CUDA AND NOT CMAKE_CROSSCOMPILING AND CMAKE_VERSION VERSION_GREATER_EQUAL 3.18)
  check_language(CUDA)
  if(CMAKE_CUDA_COMPILER)
    probe_nvcc(nvcc_works)
  endif()
  if(NOT nvcc_works)
    # Look again next time.
    unset(CMAKE_CUDA_COMPILER CACHE)
  endif()
endif()
