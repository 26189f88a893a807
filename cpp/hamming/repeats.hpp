// A shortcut for databases in which few codes repeat many times, as supervised codes do.
#pragma once

#include <optional>
#include <vector>

#include "hamming/search.hpp"

namespace a2lh::hamming {

// Each distinct code once, with the positions of its earliest items. Ties go to the earlier item,
// so the later copies of a code can never be among a small k.
class Repeats {
 public:
  // Returns nothing, and soon, if the codes repeat too little for this to pay.
  static std::optional<Repeats> build(const Database& database, Workers& workers);

  // The largest k that `search` can answer.
  [[nodiscard]] Size depth() const { return depth_; }
  [[nodiscard]] Size n_bits() const { return n_bits_; }
  [[nodiscard]] Size n_bytes() const;

  // The same answer as a search of the whole database.
  void search(Codes queries, Neighbours out, Workers& workers) const;

 private:
  void expand(const std::int32_t* code_distances, const Size* codes, Size n_codes, Size k,
              std::int32_t* distances, Size* positions) const;

  Size n_bits_ = 0;
  Size depth_ = 0;
  std::vector<Word> planes_;  // The distinct codes, in order of first appearance.
  std::vector<Size> offsets_;
  std::vector<Size> positions_;
};

}  // namespace a2lh::hamming
