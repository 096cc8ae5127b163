option(SHARDSMITH_CUDA "Build the CUDA kernels if nvcc is found" ON)
include(find_nvcc.cmake)

# The options from above are the host compiler's. nvcc has to be told so.
get_directory_property(host_options COMPILE_OPTIONS)
set_directory_properties(PROPERTIES COMPILE_OPTIONS "")
foreach(option IN LISTS host_options)
  add_compile_options($<$<COMPILE_LANGUAGE:CXX>:${option}> $<$<COMPILE_LANGUAGE:CUDA>:-Xcompiler=${option}>)
endforeach()
if(SHARDSMITH_WERROR)
  add_compile_options($<$<COMPILE_LANGUAGE:CUDA>:-Werror=all-warnings>)
endif()

set(host_sources device.cc multiplier.cc residents.cc uploader.cc)

if(nvcc_works)
  # Machine code for Ampere and Ada, and PTX that the driver compiles for any other GPU from Turing on.
  if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND "$ENV{CUDAARCHS}" STREQUAL "")
    set(CMAKE_CUDA_ARCHITECTURES 75-virtual 80-real)
  endif()
  enable_language(CUDA)
  find_library(SHARDSMITH_CUDART cudart_static HINTS ${CMAKE_CUDA_IMPLICIT_LINK_DIRECTORIES})
endif()

if(nvcc_works AND SHARDSMITH_CUDART)
  message(STATUS "CUDA kernels: ${CMAKE_CUDA_ARCHITECTURES}, with nvcc ${CMAKE_CUDA_COMPILER_VERSION}")
  add_library(cuda_device STATIC ${host_sources} kernels.cu open.cc)
  set_target_properties(cuda_device PROPERTIES
    CUDA_STANDARD 17 CUDA_STANDARD_REQUIRED ON CUDA_VISIBILITY_PRESET hidden CUDA_RUNTIME_LIBRARY None)
  target_include_directories(cuda_device SYSTEM PRIVATE ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})
  # Named here, since the addon's directory does not know CUDA. It loads the driver on first use.
  target_link_libraries(cuda_device PRIVATE ${SHARDSMITH_CUDART} ${CMAKE_DL_LIBS} rt)
else()
  message(STATUS "CUDA kernels: none")
  add_library(cuda_device STATIC absent.cc)
endif()
target_link_libraries(cuda_device PUBLIC core)

add_library(cuda_shim_device STATIC EXCLUDE_FROM_ALL ${host_sources}
  shim/fiber.cc shim/grid.cc shim/heap.cc shim/kernels.cc shim/open.cc shim/runtime.cc)
target_compile_definitions(cuda_shim_device PRIVATE SHARDSMITH_CUDA_SHIM)
target_link_libraries(cuda_shim_device PUBLIC core)
if(SHARDSMITH_SANITIZE)
  set_source_files_properties(shim/fiber.cc PROPERTIES COMPILE_OPTIONS -fno-sanitize=all)
endif()
# The host compiler does not know `#pragma unroll`, or may be unable to obey it.
set_source_files_properties(shim/kernels.cc tests/shim.cc PROPERTIES
  COMPILE_OPTIONS $<IF:$<CXX_COMPILER_ID:GNU>,-Wno-unknown-pragmas,-Wno-pass-failed>)

add_executable(cuda_test EXCLUDE_FROM_ALL tests/main.cc tests/kernels.cc tests/shim.cc tests/streaming.cc)
target_compile_definitions(cuda_test PRIVATE SHARDSMITH_CUDA_SHIM)
target_link_libraries(cuda_test PRIVATE cuda_shim_device)
set_target_properties(cuda_test PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_BINARY_DIR})
