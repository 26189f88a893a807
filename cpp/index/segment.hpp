// Hash tables over a stretch of an index's positions. They never change once they are built.
#pragma once

#include <cstdint>
#include <optional>

#include "common/parallel.hpp"
#include "hamming/planes.hpp"
#include "index/distinct.hpp"
#include "index/layout.hpp"

namespace a2lh::indexing {

using Offset = std::uint32_t;
constexpr Size kMaxSegmentItems = Size{1} << 31;

// A row is a reordered code. Where codes repeat heavily, a row stands for all of its copies.
template <class W, class O>
struct SegmentArrays {
  Matrix<W> rows;     // In order of the first table's key, so that table needs no entries.
  Matrix<W> entries;  // One row for each other table, in order of its key: row << 32 | signature.
  O* offsets;         // Where each bucket of each table begins.
  O* members;         // The items of each row in turn, ascending, counted from the first item.
  O* starts;          // Where each row's members begin. Null if every row has one.
};

// The arrays may come from a file whose checksums were not read, so a search trusts no offset.
struct Segment {
  Layout layout;
  Size first;
  Size count;
  SegmentArrays<const Word, const Offset> arrays;
};

// Plans a segment, so that the caller can allocate its arrays, and then fills them.
class SegmentBuilder {
 public:
  SegmentBuilder(const hamming::Database& database, Size first, Size count, Workers& workers);

  [[nodiscard]] const Layout& layout() const { return layout_; }
  [[nodiscard]] Size n_rows() const { return n_rows_; }
  [[nodiscard]] bool merges_copies() const { return distinct_.has_value(); }

  void fill(const SegmentArrays<Word, Offset>& out, Workers& workers);

 private:
  Layout plan(Workers& workers);
  void read(const Size* order, Workers& workers);
  void place_rows(const SegmentArrays<Word, Offset>& out, Workers& workers);

  const hamming::Database& database_;
  Size first_;
  Size count_;
  Size n_words_;
  Size n_rows_;
  std::vector<Word> buffer_;
  Codes codes_;
  std::optional<Distinct> distinct_;
  Layout layout_;
};

}  // namespace a2lh::indexing
