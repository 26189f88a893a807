#include "index/segment.hpp"

#include <algorithm>
#include <numeric>

namespace a2lh::indexing {
namespace {

constexpr Size kSampleItems = 8192;
constexpr Size kBetweenCheckpoints = 1 << 16;

// A counting sort: calls place(i, slot) for i = 0 ... count - 1, and leaves the buckets' offsets.
template <class KeyOf, class Place>
void sort_by_key(Size count, Size key_bits, Offset* offsets, Workers& workers, const KeyOf& key_of,
                 const Place& place) {
  constexpr Size kAhead = 16;
  const auto for_each = [&](const auto& visit) {
    for (Size i = 0; i < count; ++i) {
      if (i % kBetweenCheckpoints == 0) workers.checkpoint();
      if (i + kAhead < count) prefetch(offsets + key_of(i + kAhead) + 1);
      visit(i, offsets[key_of(i) + 1]);
    }
  };
  Offset* end = offsets + (Size{1} << key_bits) + 1;
  std::fill(offsets, end, 0);
  for_each([](Size /*i*/, Offset& size) { ++size; });
  std::exclusive_scan(offsets + 1, end, offsets + 1, Offset{0});
  for_each([&](Size i, Offset& next) { place(i, next++); });
}

}  // namespace

SegmentBuilder::SegmentBuilder(const hamming::Database& database, Size first, Size count,
                               Workers& workers)
    : database_(database),
      first_(first),
      count_(count),
      n_words_(words_for(database.n_bits)),
      n_rows_(count),
      layout_(plan(workers)) {}

// Copies are merged if a sample shows many. The keys are then chosen for the distinct codes.
Layout SegmentBuilder::plan(Workers& workers) {
  const Size n_sampled =
      std::clamp<Size>((Size{1} << 22) / database_.n_bits, 1, std::min(count_, kSampleItems));
  std::vector<Size> positions(n_sampled);
  for (Size i = 0; i < n_sampled; ++i) positions[i] = first_ + i * count_ / n_sampled;
  std::vector<Word> sample(n_sampled * n_words_);
  hamming::read_codes(database_, positions.data(), {sample.data(), n_sampled, n_words_});
  const Distinct in_sample({sample.data(), n_sampled, n_words_}, workers);
  const auto n_distinct = static_cast<Size>(in_sample.firsts.size());
  for (Size i = 0; i < n_distinct; ++i) {
    for (Size w = 0; w < n_words_; ++w)
      sample[i * n_words_ + w] = sample[in_sample.firsts[i] * n_words_ + w];
  }
  if (20 * n_distinct < 19 * n_sampled) {
    read(nullptr, workers);
    n_rows_ = static_cast<Size>(distinct_.emplace(codes_, workers).firsts.size());
  }
  return Layout::choose({sample.data(), n_distinct, n_words_}, database_.n_bits, n_rows_);
}

void SegmentBuilder::read(const Size* order, Workers& workers) {
  constexpr Size kGroupsPerTask = 1024;
  const Size first_group = first_ / kWordBits;
  const Size n_groups = ceil_div(first_ + count_, kWordBits) - first_group;
  buffer_.resize(n_groups * kWordBits * n_words_);
  workers.run(ceil_div(n_groups, kGroupsPerTask), [&](Size task) {
    for (Size g = task * kGroupsPerTask; g < std::min((task + 1) * kGroupsPerTask, n_groups); ++g) {
      hamming::read_group(database_, first_group + g, &buffer_[g * kWordBits * n_words_], order);
    }
  });
  codes_ = {&buffer_[first_ % kWordBits * n_words_], count_, n_words_};
}

void SegmentBuilder::place_rows(const SegmentArrays<Word, Offset>& out, Workers& workers) {
  const Size* firsts = distinct_ ? distinct_->firsts.data() : nullptr;
  const auto code = [&](Size i) { return codes_[firsts != nullptr ? firsts[i] : i]; };
  std::vector<Offset> row_of(firsts != nullptr ? n_rows_ : 0);
  sort_by_key(
      n_rows_, layout_.key_bits()[0], out.offsets, workers,
      [&](Size i) { return layout_.key(code(i), 0); },
      [&](Size i, Offset row) {
        for (Size w = 0; w < n_words_; ++w) out.rows[row][w] = code(i)[w];
        if (firsts != nullptr) {
          row_of[i] = row;
        } else {
          out.members[row] = static_cast<Offset>(i);
        }
      });
  if (!distinct_) return;
  std::fill_n(out.starts, n_rows_ + 1, 0);
  for (const Size number : distinct_->numbers) ++out.starts[row_of[number] + 1];
  std::exclusive_scan(out.starts + 1, out.starts + n_rows_ + 1, out.starts + 1, Offset{0});
  for (Size i = 0; i < count_; ++i) {
    out.members[out.starts[row_of[distinct_->numbers[i]] + 1]++] = static_cast<Offset>(i);
  }
}

void SegmentBuilder::fill(const SegmentArrays<Word, Offset>& out, Workers& workers) {
  read(layout_.order().data(), workers);
  place_rows(out, workers);
  buffer_ = std::vector<Word>();
  workers.run(layout_.n_tables() - 1, [&](Size task) {
    const Size table = task + 1;
    sort_by_key(
        n_rows_, layout_.key_bits()[table], out.offsets + layout_.first_offset(table), workers,
        [&](Size row) { return layout_.key(out.rows[row], table); },
        [&](Size row, Offset slot) {
          out.entries[task][slot] =
              static_cast<Word>(row) << 32 | layout_.signature(out.rows[row], table);
        });
  });
}

}  // namespace a2lh::indexing
