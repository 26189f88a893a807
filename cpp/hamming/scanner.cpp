#include "hamming/scanner.hpp"

#include <algorithm>
#include <atomic>

namespace a2lh::hamming {
namespace {

// A batch keeps its tile in the first-level cache. A few queries take one block at a time, so
// that the memory is never left idle while they compute.
constexpr Size kTileBytes = Size{20} * 1024;
constexpr Size kFewQueries = 4;
constexpr Size kPlanesBetweenCheckpoints = Size{1} << 20;

std::atomic<int> vector_bits{0};

}  // namespace

int last_vector_bits() { return vector_bits.load(); }

// With c the ones that an item has among some planes, and score = zeros(item) + 2c:
//   the planes where the query is 1 give   distance = n_bits + ones(query) - score,
//   the planes where the query is 0 give   distance = score - zeros(query).
// So each query reads only the smaller of the two sets: at most half of the planes.
Scanner::Scanner(const Database& database, Codes queries)
    : database_(database), probes_(queries.rows), bases_(queries.rows) {
  const Size n_bits = database.n_bits;
  while ((n_bits + n_bits / 2 + 1) >> n_digits_ != 0) ++n_digits_;

  const Size stride = n_bits / 2 + kListSlack;
  planes_.resize(queries.rows * stride);
  std::vector<Word> query(queries.cols);
  for (Size q = 0; q < queries.rows; ++q) {
    // A copy, as another thread may write to the caller's array between the two passes.
    std::copy_n(queries[q], queries.cols, query.begin());
    Size ones = 0;
    if (n_bits % kWordBits != 0) query.back() &= (Word{1} << (n_bits % kWordBits)) - 1;
    for (const Word word : query) ones += count_ones(word);
    const Word listed = 2 * ones <= n_bits ? 1 : 0;
    std::uint32_t* planes = &planes_[q * stride];
    for (Word& word : query) word ^= listed - 1;
    const Size count = list_planes(query.data(), n_bits, planes);
    probes_[q] = {planes, count, listed - 1, {}};
    bases_[q] = listed == 1 ? n_bits + ones : count;
  }
}

Size Scanner::threshold_of(Size query, Size bound) const {
  return probes_[query].flip != 0 ? bases_[query] + bound : bases_[query] - bound + 1;
}

void Scanner::set_bound(Size query, Size bound) {
  const Size threshold = threshold_of(query, bound);
  Probe& probe = probes_[query];
  for (int d = 0; d < kMaxDigits; ++d) probe.threshold_inverted[d] = ((threshold >> d) & 1) - 1;
}

Word Scanner::below_bound(const Hits& hits, Size word, Size bound) const {
  const Size threshold = threshold_of(hits.probe, bound);
  Word reached = ~Word{0};
  for (int d = 0; d < n_digits_; ++d) {
    const Word digit = hits.score[d][word];
    const Word inverted = ((threshold >> d) & 1) - 1;
    reached = (reached & digit) | (inverted & (reached | digit));
  }
  return reached ^ probes_[hits.probe].flip;
}

void Scanner::scan(Size first_block, Size end_block, Report report, void* context,
                   Workers& workers) {
  const Kernel kernel = active_kernel();
  const auto n_probes = static_cast<Size>(probes_.size());
  const Size block_bytes = database_.n_bits * kBlockItems / 8;
  const Size tile_bytes = n_probes <= kFewQueries ? 4096 : kTileBytes;
  const Size tile_blocks = std::clamp<Size>(tile_bytes / block_bytes, 1, kMaxTileBlocks);

  Tile tile{nullptr, nullptr, 0, database_.n_bits, n_digits_};
  Size work = 0;
  int width = 0;
  for (Size block = first_block; block < end_block;) {
    const Size end = std::min(end_block, database_.chunk_of(block).end);
    for (tile.blocks = database_.block(block); block < end; block += tile.n_blocks) {
      tile.n_blocks = std::min(tile_blocks, end - block);
      if (database_.eligible != nullptr) tile.eligible = database_.eligible + block * kPlaneWords;
      tile_start_ = block * kBlockItems;
      width = kernel.scan(tile, probes_.data(), n_probes, report, context);
      tile.blocks += tile.n_blocks * tile.n_bits * kPlaneWords;
      work += tile.n_blocks * tile.n_bits * n_probes;
      if (work > kPlanesBetweenCheckpoints) {
        work = 0;
        workers.checkpoint();
      }
    }
  }
  vector_bits.store(width, std::memory_order_relaxed);
}

}  // namespace a2lh::hamming
