// Stored codes, as the bindings of the scan and of the tables both take them.
#pragma once

#include <optional>
#include <utility>
#include <vector>

#include "bindings/arrays.hpp"
#include "common/bits.hpp"
#include "hamming/planes.hpp"

namespace a2lh::bindings {

using hamming::kBlockItems;
using hamming::kPlaneWords;

inline Codes codes_of(const Array<Word>& array, Size n_bits) {
  const Codes codes = matrix(array);
  require(codes.cols == words_for(n_bits), "the codes have the wrong width");
  return codes;
}

inline void require_blocks(const Array<Word>& blocks, Size n_bits) {
  require(n_bits >= 1 && n_bits <= hamming::kMaxBits, "n_bits is out of range");
  require(blocks.ndim() == 3 && blocks.shape(1) == n_bits && blocks.shape(2) == kPlaneWords,
          "the bit planes have the wrong shape");
}

// Each matrix of the array is one chunk, with a long plane in each row.
inline void require_long_planes(const Array<Word>& chunks, Size n_bits) {
  require(n_bits <= hamming::kMaxStripeBits && chunks.ndim() == 3 &&
              chunks.shape(1) == n_bits + hamming::digits_for(n_bits) && chunks.shape(2) > 0 &&
              chunks.shape(2) % kPlaneWords == 0,
          "the bit planes have the wrong shape");
}

// A hamming::Database that keeps its arrays alive.
class Database {
 public:
  Database(std::vector<Array<Word>> chunks, Size n_items, Size n_bits,
           std::optional<Array<Word>> eligible)
      : chunks_(std::move(chunks)), eligible_(std::move(eligible)) {
    require(n_bits >= 1 && n_bits <= hamming::kMaxBits, "n_bits is out of range");
    Size n_blocks = 0;
    for (const Array<Word>& chunk : chunks_) {
      if (chunk.ndim() == 3 && chunk.shape(1) == n_bits) {
        require_blocks(chunk, n_bits);
        view_.chunks.push_back({aligned_data(chunk), n_blocks, n_blocks + chunk.shape(0)});
        n_blocks += chunk.shape(0);
        continue;
      }
      require_long_planes(chunk, n_bits);
      const Size length = chunk.shape(2) / kPlaneWords;
      for (Size i = 0; i < chunk.shape(0); ++i, n_blocks += length) {
        const Word* planes = aligned_data(chunk) + i * chunk.shape(1) * chunk.shape(2);
        view_.chunks.push_back({planes, n_blocks, n_blocks + length, true});
      }
    }
    require(n_items >= 0 && n_items <= n_blocks * kBlockItems, "the chunks hold too few items");
    view_.n_items = n_items;
    view_.n_bits = n_bits;
    if (eligible_) {
      require(eligible_->size() >= view_.n_blocks() * kPlaneWords, "the mask is too short");
      view_.eligible = aligned_data(*eligible_);
    }
  }

  [[nodiscard]] const hamming::Database& view() const { return view_; }

 private:
  std::vector<Array<Word>> chunks_;
  std::optional<Array<Word>> eligible_;
  hamming::Database view_;
};

}  // namespace a2lh::bindings
