cmake_minimum_required(VERSION 3.16)
project(shardsmith LANGUAGES CXX)

option(SHARDSMITH_WERROR "Treat compiler warnings as errors" OFF)
option(SHARDSMITH_SANITIZE "Build for the tests, with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)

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
if(SHARDSMITH_SANITIZE)
  set(CMAKE_CXX_FLAGS_RELEASE "-O1 -g0")
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_compile_options(${sanitizers})
  add_link_options(${sanitizers})
  add_compile_definitions(SHARDSMITH_SANITIZE)
endif()
add_compile_definitions(_FILE_OFFSET_BITS=64)
include_directories(${CMAKE_CURRENT_SOURCE_DIR})
find_package(Threads REQUIRED)

add_library(core STATIC
  cpu/crc32.cc cpu/device.cc cpu/dispatch.cc cpu/reference.cc cpu/scalar.cc cpu/scalar_measures.cc cpu/workers.cc
  io/engine.cc io/files.cc io/job.cc io/lattice.cc io/matrix.cc io/runs.cc io/tile.cc
  quant/decode.cc quant/decode_layout.cc quant/decode_reader.cc quant/decode_scalar.cc
  quant/encode.cc quant/encode_recipes.cc quant/encode_scalar.cc quant/encoding.cc runtime/session_encode.cc
  runtime/compare.cc runtime/self_test.cc runtime/session.cc runtime/session_experts.cc
  runtime/self_test_packed.cc runtime/session_capacity.cc runtime/session_measures.cc runtime/tally.cc)
target_sources(core PRIVATE lora/merged.cc)
target_link_libraries(core PUBLIC Threads::Threads)

# These touch no bulk data, and are slow to optimise fully.
set_source_files_properties(addon/module.cc addon/session.cc addon/transfer.cc runtime/self_test.cc
  runtime/session.cc runtime/session_experts.cc runtime/session_measures.cc PROPERTIES COMPILE_OPTIONS -O1)

# No trap is ever enabled, and without this the compiler makes no vector code of comparisons.
set_source_files_properties(quant/encode_recipes.cc PROPERTIES COMPILE_OPTIONS -fno-trapping-math)

# The vector kernels are one source, compiled once for each instruction set and chosen at run time.
function(add_instruction_set name)
  add_library(${name} OBJECT cpu/vector.cc cpu/vector_compute.cc cpu/vector_measures.cc)
  target_sources(${name} PRIVATE quant/decode_vector.cc)
  target_sources(${name} PRIVATE quant/encode_vector.cc)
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

function(add_addon name cuda_library)
  add_library(${name} SHARED ${ARGN} $<TARGET_OBJECTS:binding> ${CMAKE_JS_SRC})
  set_target_properties(${name} PROPERTIES PREFIX "" SUFFIX ".node" LINKER_LANGUAGE CXX)
  target_link_libraries(${name} PRIVATE ${cuda_library} core ${CMAKE_JS_LIB})
endfunction()

if(CMAKE_JS_VERSION)
  add_library(binding OBJECT addon/files.cc addon/module.cc addon/packed.cc addon/remote.cc
    addon/session.cc addon/transfer.cc addon/watchdog.cc)
  target_include_directories(binding SYSTEM PRIVATE ${CMAKE_JS_INC})
  # With the last, an exception of any type reaches JavaScript as an error, and does not end the process.
  target_compile_definitions(binding PRIVATE NAPI_VERSION=8 NAPI_CPP_EXCEPTIONS NODE_ADDON_API_CPP_EXCEPTIONS_ALL)
  add_addon(shardsmith cuda_device)
  add_addon(shardsmith_shim cuda_shim_device EXCLUDE_FROM_ALL) # For tests: its "GPU" is the CPU shim.
endif()

if(EXISTS ${CMAKE_CURRENT_SOURCE_DIR}/tests) # The package leaves them out.
  # They need no Node, so they can be cross-compiled and run under an emulator.
  foreach(name kernel_test encode_test transfer_test)
    add_executable(${name} EXCLUDE_FROM_ALL tests/${name}.cc)
    target_link_libraries(${name} PRIVATE core)
    set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_BINARY_DIR})
  endforeach()
endif()
