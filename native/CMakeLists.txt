cmake_minimum_required(VERSION 3.16)
project(shardsmith LANGUAGES CXX)

option(SHARDSMITH_WERROR "Treat compiler warnings as errors" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
add_compile_options(-Wall -Wextra -Wshadow)
if(SHARDSMITH_WERROR)
  add_compile_options(-Werror)
endif()
add_compile_definitions(_FILE_OFFSET_BITS=64)
include_directories(${CMAKE_CURRENT_SOURCE_DIR})
find_package(Threads REQUIRED)

add_library(core STATIC
  cpu/crc32.cc cpu/device.cc cpu/dispatch.cc cpu/reference.cc cpu/scalar.cc cpu/scalar_measures.cc cpu/workers.cc
  io/engine.cc io/files.cc io/job.cc io/matrix.cc io/runs.cc io/tile.cc
  runtime/self_test.cc)
target_link_libraries(core PUBLIC Threads::Threads)

# The vector kernels are one source, compiled once for each instruction set and chosen at run time.
function(add_instruction_set name)
  add_library(${name} OBJECT cpu/vector.cc cpu/vector_compute.cc cpu/vector_measures.cc)
  target_compile_definitions(${name} PRIVATE ISA=${name})
  target_compile_options(${name} PRIVATE -ffp-contract=fast ${ARGN})
  target_sources(core PRIVATE $<TARGET_OBJECTS:${name}>)
endfunction()

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_instruction_set(avx2 -mavx2 -mfma -mf16c -mpclmul)
  add_instruction_set(avx512 -mavx512f -mavx512bw -mavx512vl -mavx512dq -mfma -mf16c -mpclmul -mvpclmulqdq)
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64")
  add_instruction_set(neon -march=armv8-a+crc)
endif()

add_subdirectory(cuda)

if(CMAKE_JS_VERSION)
  add_library(shardsmith SHARED addon/module.cc addon/transfer.cc ${CMAKE_JS_SRC})
  set_target_properties(shardsmith PROPERTIES PREFIX "" SUFFIX ".node")
  target_include_directories(shardsmith SYSTEM PRIVATE ${CMAKE_JS_INC})
  target_compile_definitions(shardsmith PRIVATE NAPI_VERSION=8 NAPI_CPP_EXCEPTIONS)
  target_link_libraries(shardsmith PRIVATE core ${CMAKE_JS_LIB})
endif()

# Needs no Node, so it can be cross-compiled and run under an emulator.
add_executable(kernel_test EXCLUDE_FROM_ALL tests/kernel_test.cc)
target_link_libraries(kernel_test PRIVATE core)
