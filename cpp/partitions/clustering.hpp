// The steps of k-means for binary codes, in which a centre is the majority of its codes.
#pragma once

#include <cstdint>
#include <vector>

#include "common/parallel.hpp"
#include "partitions/blocks.hpp"

namespace a2lh::partitions {

// Writes the nearest centre of each code. It is the one that a search for that code visits first.
void assign(const Blocks& centres, Codes codes, Workers& workers, std::uint32_t* labels);

// Moves each centre to the majority of its codes. A bit on which they are split stays as it is.
void move_centres(Codes codes, const std::uint32_t* labels, Matrix<Word> centres, Workers& workers);

// An order of the centres in which each is followed by the nearest of those that remain. Partitions
// that share a block are then alike.
std::vector<Size> chain(Codes centres, Workers& workers);

}  // namespace a2lh::partitions
