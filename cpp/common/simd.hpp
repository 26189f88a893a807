// Which instruction set the kernels use.
#pragma once

#include <cstdint>
#include <vector>

namespace a2lh {

enum class Simd : std::uint8_t { kScalar, kNeon, kAvx2, kAvx512 };

// What this CPU and its operating system can run, slowest first.
std::vector<Simd> supported_simd();

// The level in use: the fastest supported one, until `set_simd` says otherwise.
// Whether the CPU multiplies and adds 16-bit integers in one instruction, at this level's width.
bool has_vnni(Simd level);

Simd active_simd();

// Throws std::invalid_argument for a level that this CPU cannot run.
void set_simd(Simd level);

}  // namespace a2lh
