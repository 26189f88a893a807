// The steps of k-means for binary codes, in which a centre is the majority of its codes.
#pragma once

#include <cstdint>
#include <vector>

#include "common/parallel.hpp"
#include "partitions/blocks.hpp"

namespace a2lh::partitions {

// Writes the nearest centre of each code. It is the one that a search for that code visits first.
void assign(const Blocks& centres, Codes codes, Workers& workers, std::uint32_t* labels);

// Sets, for each cell, the bits of the `count` centres that are nearest to it.
void choose_candidates(Codes cells, Codes centres, Size count, Workers& workers, Matrix<Word> out);

// Writes the nearest candidate of each code's cell. A search for that code always visits it.
void assign(const Cells& cells, Codes centres, Codes codes, Workers& workers,
            std::uint32_t* labels);

// Moves each centre to the majority of its codes. A bit on which they are split stays as it is.
void move_centres(Codes codes, const std::uint32_t* labels, Matrix<Word> centres, Workers& workers);

// An order of the centres in which each is followed by the nearest of those that remain. Partitions
// that share a block are then alike.
std::vector<Size> chain(Codes centres, Workers& workers);

// Items on their way into a segment. Each row of `codes` has room for those of one block.
struct Slots {
  Matrix<Word> codes;
  std::uint32_t* members;
  Size size;
};

// Puts each code in the next free slot of its partition. Its member counts on from `first`.
void scatter(Codes codes, const std::uint32_t* labels, Size first, Size* next_slots,
             const Slots& slots);

// Sorts each block by its members, and packs it. A block's planes may lie where its codes did.
void pack_slots(const Slots& slots, Size n_bits, Workers& workers, Word* planes,
                Matrix<Word> references);

}  // namespace a2lh::partitions
