#include "hamming/repeats.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

#include "common/bits.hpp"

namespace a2lh::hamming {
namespace {

// The lists of positions take at most one part in this many of the codes' memory.
constexpr Size kMemoryShare = 14;
constexpr Size kMinCopies = 128;
constexpr Size kMinItems = Size{1} << 16;

// Numbers the distinct codes in order of first appearance: a hash table with linear probing.
class CodeTable {
 public:
  explicit CodeTable(Size n_words) : n_words_(n_words), slots_(1024, kEmpty) {}

  [[nodiscard]] Size size() const { return size_; }
  [[nodiscard]] Codes codes() const { return {codes_.data(), size_, n_words_}; }

  Size number(const Word* code) {
    Size& slot = find(code);
    if (slot != kEmpty) return slot;
    slot = size_++;
    codes_.insert(codes_.end(), code, code + n_words_);
    if (size_ * 4 > static_cast<Size>(slots_.size())) {
      slots_.assign(slots_.size() * 2, kEmpty);
      for (Size i = 0; i < size_; ++i) find(codes()[i]) = i;
    }
    return size_ - 1;
  }

 private:
  static constexpr Size kEmpty = -1;

  Size& find(const Word* code) {
    Word hash = 0;
    for (Size w = 0; w < n_words_; ++w) {
      hash = (hash ^ code[w] ^ (code[w] >> 32)) * 0x9E3779B97F4A7C15;
      hash ^= hash >> 32;
    }
    for (;; ++hash) {
      Size& slot = slots_[hash & (slots_.size() - 1)];
      if (slot == kEmpty) return slot;
      Word difference = 0;
      for (Size w = 0; w < n_words_; ++w) difference |= code[w] ^ codes()[slot][w];
      if (difference == 0) return slot;
    }
  }

  Size n_words_;
  Size size_ = 0;
  std::vector<Word> codes_;
  std::vector<Size> slots_;
};

// Calls visit(code, position) for each eligible item until it returns false.
template <class Visit>
bool for_each_item(const Database& database, Workers& workers, const Visit& visit) {
  const Size n_words = words_for(database.n_bits);
  std::vector<Word> group(kWordBits * n_words);
  for (Size first = 0; first < database.n_items; first += kWordBits) {
    if (first % 16384 == 0) workers.checkpoint();
    read_group(database, first / kWordBits, group.data());
    for (Size i = 0; i < std::min(kWordBits, database.n_items - first); ++i) {
      if (database.eligible != nullptr && bit_at(database.eligible, first + i) == 0) continue;
      if (!visit(&group[i * n_words], first + i)) return false;
    }
  }
  return true;
}

// The greatest length at which all lists, cut to it, fit in the budget.
Size deepest_cut(const std::vector<Size>& copies, Size budget) {
  Size low = 0;
  for (Size high = std::min(budget, std::reduce(copies.begin(), copies.end())); low < high;) {
    const Size middle = high - (high - low) / 2;
    Size total = 0;
    for (const Size count : copies) total += std::min(count, middle);
    if (total <= budget) {
      low = middle;
    } else {
      high = middle - 1;
    }
  }
  return low;
}

}  // namespace

std::optional<Repeats> Repeats::build(const Database& database, Workers& workers) {
  if (database.n_items < kMinItems) return std::nullopt;
  const Size n_words = words_for(database.n_bits);
  CodeTable table(n_words);
  std::vector<Size> copies;
  const bool few = for_each_item(database, workers, [&](const Word* code, Size /*position*/) {
    const Size number = table.number(code);
    if (number == static_cast<Size>(copies.size())) copies.push_back(0);
    ++copies[number];
    return table.size() * kMinCopies <= database.n_items;
  });
  if (!few || table.size() == 0) return std::nullopt;

  Repeats repeats;
  repeats.n_bits_ = database.n_bits;
  repeats.depth_ = deepest_cut(copies, database.n_items * n_words / kMemoryShare);
  repeats.planes_.resize(ceil_div(table.size(), kBlockItems) * database.n_bits * kPlaneWords);
  write_planes(table.codes(), database.n_bits, 0, repeats.planes_.data());
  repeats.offsets_.reserve(copies.size() + 1);
  repeats.offsets_.push_back(0);
  for (const Size count : copies) {
    repeats.offsets_.push_back(repeats.offsets_.back() + std::min(count, repeats.depth_));
  }

  repeats.positions_.resize(repeats.offsets_.back());
  std::vector<Size> next(repeats.offsets_.begin(), repeats.offsets_.end() - 1);
  Size missing = repeats.offsets_.back();
  for_each_item(database, workers, [&](const Word* code, Size position) {
    const Size number = table.number(code);
    if (number < static_cast<Size>(next.size()) && next[number] < repeats.offsets_[number + 1]) {
      repeats.positions_[next[number]++] = position;
      --missing;
    }
    return missing > 0;
  });
  return repeats;
}

Size Repeats::n_bytes() const {
  return static_cast<Size>((planes_.size() + offsets_.size() + positions_.size()) * sizeof(Word));
}

// The k nearest items belong to the k nearest codes: any other code has k items before its first.
void Repeats::search(Codes queries, Neighbours out, Workers& workers) const {
  const auto n_codes = static_cast<Size>(offsets_.size()) - 1;
  const Database distinct{{planes_.data()}, ceil_div(n_codes, kBlockItems), n_codes, n_bits_};
  const Size k = out.distances.cols;
  const Size n_near = std::min(k, n_codes);
  std::vector<std::int32_t> distances(queries.rows * n_near);
  std::vector<Size> codes(distances.size());
  const Neighbours near{{distances.data(), queries.rows, n_near},
                        {codes.data(), queries.rows, n_near}};
  hamming::search(distinct, queries, near, workers);

  constexpr Size kBatch = 32;
  workers.run(ceil_div(queries.rows, kBatch), [&](Size task) {
    for (Size q = task * kBatch; q < std::min((task + 1) * kBatch, queries.rows); ++q) {
      expand(near.distances[q], near.positions[q], n_near, k, out.distances[q], out.positions[q]);
    }
  });
}

// Merges the lists of the codes at each distance in turn, until k items are written.
void Repeats::expand(const std::int32_t* code_distances, const Size* codes, Size n_codes, Size k,
                     std::int32_t* distances, Size* positions) const {
  using Cursor = std::pair<const Size*, const Size*>;
  const auto later = [](const Cursor& a, const Cursor& b) { return *a.first > *b.first; };
  std::vector<Cursor> heap;
  Size written = 0;
  for (Size i = 0; i < n_codes && written < k;) {
    const std::int32_t distance = code_distances[i];
    for (; i < n_codes && code_distances[i] == distance; ++i) {
      heap.emplace_back(positions_.data() + offsets_[codes[i]],
                        positions_.data() + offsets_[codes[i] + 1]);
    }
    std::make_heap(heap.begin(), heap.end(), later);
    for (; !heap.empty() && written < k; ++written) {
      std::pop_heap(heap.begin(), heap.end(), later);
      distances[written] = distance;
      positions[written] = *heap.back().first++;
      if (heap.back().first == heap.back().second) {
        heap.pop_back();
      } else {
        std::push_heap(heap.begin(), heap.end(), later);
      }
    }
  }
}

}  // namespace a2lh::hamming
