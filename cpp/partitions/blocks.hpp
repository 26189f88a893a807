// Blocks of codes that resemble each other, stored so that a nearby query reads few planes.
//
// Each block has a reference code, which is the majority of its codes. Its planes hold where each
// code differs from the reference, and are followed by the planes of each item's count of zeros.
// A query then reads only the planes in which it too differs from the reference.
#pragma once

#include <algorithm>
#include <memory>
#include <vector>

#include "common/bits.hpp"
#include "hamming/planes.hpp"

namespace a2lh::partitions {

using hamming::BlockDistances;
using hamming::digits_for;
using hamming::kBlockItems;
using hamming::kPlaneWords;

inline Size planes_per_block(Size n_bits) { return n_bits + digits_for(n_bits); }

// A slot is an item's place in the blocks.
struct Blocks {
  const Word* planes;
  Codes references;
  Size n_slots;
  Size n_bits;

  [[nodiscard]] Size size() const { return references.rows; }

  // Asks for one of some even parts of a block from memory.
  void fetch_part(Size block, Size part, Size n_parts) const;
};

// Fills the planes and the references of as many blocks as the codes need. Both start as zeros.
void pack_blocks(Codes codes, Size n_bits, Word* planes, Matrix<Word> references);

// Calls visit(item) for each item of a block's mask, in order, for as long as it returns true.
template <class Visit>
void for_each_item(const Word* mask, const Visit& visit) {
  // Branching on each word would mispredict, so those that have items are listed first.
  Word busy = 0;
  for (Size w = 0; w < kPlaneWords; ++w) busy |= static_cast<Word>(mask[w] != 0) << w;
  for (; busy != 0; busy &= busy - 1) {
    const int w = lowest_bit(busy);
    for (Word bits = mask[w]; bits != 0; bits &= bits - 1) {
      if (!visit(w * kWordBits + lowest_bit(bits))) return;
    }
  }
}

// Compares a query with one block, in steps, so that memory can be fetched between them.
class BlockReader {
 public:
  explicit BlockReader(const Blocks& blocks);

  // Lists the planes that the query needs.
  void open(Size block, const Word* query);

  // Asks for those planes from memory.
  void fetch() const;

  // Leaves in `out` the items within the radius, of those in the mask. A null mask means all.
  // Returns whether there is any.
  bool compare(const hamming::Kernel& kernel, Size radius, const Word* mask,
               BlockDistances& out) const;

 private:
  const Blocks& blocks_;
  decltype(&hamming::list_planes) list_planes_;
  std::vector<Word> differing_;
  std::vector<std::uint32_t> planes_;
  hamming::Comparison comparison_;
  Size n_items_ = 0;
};

// Comparing every code with every centre would make a large build too slow. So a code first finds
// the nearest of a few coarse centres, its cell, and then the nearest of that cell's candidates.
struct Cells {
  Blocks centres;
  Matrix<const Word> candidates;  // For each cell, a bit for each of the partitions' centres.
};

// Writes the nearest centre of each code. Of equals, it is the first.
void find_nearest(const Blocks& centres, Codes codes, std::uint32_t* labels);

// A limit on the centres' distances may be fractional. For it, each distance grows by a fraction
// that depends on the centre's number, so that a margin can take some of many equal distances.
constexpr Size kFractions = 8;

// The distances of the centres from one query.
class CentreOrder {
 public:
  explicit CentreOrder(const Blocks& centres);

  void start(const Word* query);

  // Lists the nearest centres that it has not listed yet, in ascending order, and returns their
  // distance. Returns -1 once there are no more.
  Size next(std::vector<Size>& centres);

  // Lists all the centres whose distance plus fraction is below the limit, in ascending order.
  void within(double limit, std::vector<Size>& centres) const;

 private:
  // The distances of one block of centres, and the nearest that have not been listed.
  struct alignas(64) Ranking {
    BlockDistances distances;
    Word nearest[kPlaneWords];
  };

  void list(Size block, const Word* mask, std::vector<Size>& centres) const;
  void advance(Size block);

  hamming::Kernel kernel_ = hamming::active_kernel();
  const Blocks& centres_;
  BlockReader reader_;
  int n_digits_;
  std::unique_ptr<Ranking[]> rankings_;
  std::vector<Word> least_;  // Each block's least distance, or the greatest word if it is used up.
};

}  // namespace a2lh::partitions
