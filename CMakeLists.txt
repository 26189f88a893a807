cmake_minimum_required(VERSION 3.24...4.0)
project(a2lh LANGUAGES CXX)

option(A2LH_STRICT "Treat warnings as errors" OFF)
option(A2LH_EMULATE_AVX512 "Build the AVX-512 kernels on SIMDe, to test them on any CPU" OFF)
set(A2LH_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
# Link-time optimisation could move wide instructions into baseline code.
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)
set(CMAKE_COMPILE_WARNING_AS_ERROR ${A2LH_STRICT})

if(MSVC)
  # Another package may have loaded an older C++ runtime, in which std::mutex crashes.
  set(CMAKE_MSVC_RUNTIME_LIBRARY MultiThreaded)
  add_compile_options(/W3 /permissive-)
  set(avx2_flags /arch:AVX2)
  set(avx512_flags /arch:AVX512)
else()
  # Without traps and errno the compiler may vectorise a clamp and a root. Results stay the same.
  add_compile_options(-Wall -Wextra -Wpedantic -fno-trapping-math -fno-math-errno)
  set(avx2_flags -mavx2 -mfma -mpopcnt)
  set(avx512_flags ${avx2_flags} -mavx512f -mavx512bw)
endif()
if(MINGW)
  # GCC cannot align Windows's stack for the wide registers.
  add_compile_options(-Wa,-muse-unaligned-vector-move -Wa,-mbig-obj)
  add_link_options(-static)
endif()
if(A2LH_EMULATE_AVX512)
  add_compile_definitions(A2LH_EMULATE_AVX512)
  set(avx512_flags -isystem${CMAKE_SOURCE_DIR}/cpp/tests/emulated -Wno-psabi)
endif()
if(A2LH_SANITIZE)
  add_compile_options(-fsanitize=${A2LH_SANITIZE} -fno-sanitize-recover=all -g1)
  add_link_options(-fsanitize=${A2LH_SANITIZE})
endif()

add_library(kernels STATIC
  cpp/collection/bm25.cpp
  cpp/collection/rerank.cpp
  cpp/common/parallel.cpp
  cpp/common/simd.cpp
  cpp/encoder/anchors.cpp
  cpp/encoder/columns.cpp
  cpp/encoder/feature_map.cpp
  cpp/encoder/hash_function.cpp
  cpp/encoder/kernel.cpp
  cpp/encoder/kernel_scalar.cpp
  cpp/encoder/scaler.cpp
  cpp/hamming/distances.cpp
  cpp/hamming/kernel.cpp
  cpp/hamming/kernel_scalar.cpp
  cpp/hamming/planes.cpp
  cpp/hamming/scanner.cpp
  cpp/index/costs.cpp
  cpp/index/distinct.cpp
  cpp/index/ids.cpp
  cpp/index/layout.cpp
  cpp/index/lookup.cpp
  cpp/index/search.cpp
  cpp/index/segment.cpp
  cpp/index/self_join.cpp
  cpp/index/weighted.cpp
  cpp/metrics/first_hits.cpp
  cpp/metrics/ranking.cpp
  cpp/partitions/blocks.cpp
  cpp/partitions/clustering.cpp
  cpp/partitions/margins.cpp
  cpp/partitions/walk.cpp
  cpp/training/smooth_precision.cpp
  cpp/training/sparse_gram.cpp
  cpp/training/similarity.cpp)
target_include_directories(kernels PUBLIC cpp)
find_package(Threads REQUIRED)
target_link_libraries(kernels PUBLIC Threads::Threads)

# Ask the compiler, not the host: they differ in a cross build.
include(CheckCXXSourceCompiles)
function(check_target result condition)
  check_cxx_source_compiles("#if !(${condition})\n#error\n#endif\nint main() {}" ${result})
endfunction()
check_target(A2LH_X86 "defined(__x86_64__) || defined(_M_X64)")
check_target(A2LH_NEON "defined(__aarch64__) || defined(_M_ARM64)")
if(A2LH_X86)
  target_compile_definitions(kernels PRIVATE A2LH_X86)
  foreach(level avx2 avx512)
    set(sources cpp/hamming/kernel_${level}.cpp cpp/encoder/kernel_${level}.cpp)
    target_sources(kernels PRIVATE ${sources})
    set_source_files_properties(${sources} PROPERTIES COMPILE_OPTIONS "${${level}_flags}")
  endforeach()
  include(CheckCXXCompilerFlag)
  check_cxx_compiler_flag(-mavxvnni A2LH_KNOWS_VNNI)
  if(A2LH_KNOWS_VNNI AND NOT MSVC AND NOT A2LH_EMULATE_AVX512)
    target_compile_definitions(kernels PRIVATE A2LH_HAS_VNNI)
    list(APPEND avx2_flags -mavxvnni)
    list(APPEND avx512_flags -mavx512vnni)
    foreach(level avx2 avx512)
      set(source cpp/encoder/kernel_${level}_vnni.cpp)
      target_sources(kernels PRIVATE ${source})
      set_source_files_properties(${source} PROPERTIES COMPILE_OPTIONS "${${level}_flags}")
    endforeach()
  endif()
elseif(A2LH_NEON)
  target_compile_definitions(kernels PRIVATE A2LH_NEON)
  target_sources(kernels PRIVATE cpp/encoder/kernel_neon.cpp cpp/hamming/kernel_neon.cpp)
endif()

if(SKBUILD)
  set(PYBIND11_FINDPYTHON ON)
  find_package(pybind11 CONFIG REQUIRED)
  pybind11_add_module(_core
    cpp/bindings/arrays.cpp
    cpp/bindings/collection.cpp
    cpp/bindings/encoder.cpp
    cpp/bindings/hamming.cpp
    cpp/bindings/ids.cpp
    cpp/bindings/index.cpp
    cpp/bindings/mapping.cpp
    cpp/bindings/masks.cpp
    cpp/bindings/metrics.cpp
    cpp/bindings/module.cpp
    cpp/bindings/partitions.cpp
    cpp/bindings/simd.cpp
    cpp/bindings/training.cpp)
  # Most of a binding's compile time goes to pybind11's headers, so several share one unit.
  set_target_properties(_core PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 7)
  target_link_libraries(_core PRIVATE kernels)
  install(TARGETS _core DESTINATION a2lh)
endif()

add_executable(kernel_tests EXCLUDE_FROM_ALL cpp/tests/kernel_tests.cpp)
target_link_libraries(kernel_tests PRIVATE kernels)
