// Answering one query from the tables, for as long as that looks cheaper than the scan.
#pragma once

#include <array>
#include <utility>

#include "hamming/kernel.hpp"
#include "index/costs.hpp"
#include "index/hits.hpp"
#include "index/segment.hpp"

namespace a2lh::indexing {

// The first k eligible items within the radius, among the positions past `after`.
struct Question {
  const Word* code;
  Size k;
  Size radius;
  Size after = -1;
};

constexpr Size kAll = Size{1} << 60;  // A k that takes every item within the radius.

// One thread's state.
class Lookup {
 public:
  explicit Lookup(const hamming::Database& database);

  void start(const Question& question);

  // Adds a segment's hits. Returns false, having added none, if the scan should do it instead.
  bool search(const Segment& segment, double scan_cost);

  // The hits so far, in order.
  Hits finish();

  // Over all questions.
  [[nodiscard]] double spent() const { return budget_.spent(); }

 private:
  static constexpr Size kProbes = 128;  // The buckets whose trips to memory overlap.

  struct Probe {
    const Offset* offsets;
    Size step;
  };

  bool search_buckets();
  bool visit_probes();
  void check_candidates(Size count);
  bool search_rows();
  void take_row(Size row, Size distance);
  bool add_waiting_rows();
  void add_members(Size row, Size distance);
  void tighten();
  void forget_segment();

  hamming::Kernel kernel_ = hamming::active_kernel();
  const Word* eligible_;
  Question question_{};
  Hits hits_;
  Hit cutoff_ = 0;  // No later hit can be part of the answer.

  const Segment* segment_ = nullptr;
  std::vector<Word> query_;  // Reordered for that segment.
  std::array<Probe, kProbes> probes_{};
  std::array<hamming::Bucket, kProbes> buckets_{};
  Size n_probes_ = 0;
  std::vector<Word> candidates_;  // step << 32 | row
  std::vector<std::int32_t> distances_;
  std::vector<std::pair<Size, Size>> waiting_;  // Rows and their distances.

  Budget budget_;
};

}  // namespace a2lh::indexing
