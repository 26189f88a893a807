#include "hamming/scanner.hpp"

#include <algorithm>
#include <atomic>

#include "common/buffer.hpp"

namespace a2lh::hamming {
namespace {

// A batch keeps its tile in the first-level cache. A few queries take one block at a time, so
// that the memory is never left idle while they compute.
constexpr Size kTileBytes = Size{20} * 1024;
constexpr Size kFewQueries = 4;
constexpr Size kPlanesBetweenCheckpoints = Size{1} << 20;

// One query reads long planes in stripes of this many blocks. Those of a few stay in cache.
constexpr Size kLoneStripeBlocks = 512;
constexpr Size kSharedStripeBlocks = 64;

std::atomic<int> vector_bits{0};

bool has_any(const Word* eligible, Size n_blocks) {
  const auto is_set = [](Word word) { return word != 0; };
  return eligible == nullptr || std::any_of(eligible, eligible + n_blocks * kPlaneWords, is_set);
}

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

// One call's way through the chunks.
class Scanner::Pass {
 public:
  Pass(Scanner& scanner, Report report, void* context)
      : scanner_(scanner),
        database_(scanner.database_),
        n_bits_(database_.n_bits),
        n_count_digits_(digits_for(n_bits_)),
        n_probes_(static_cast<Size>(scanner.probes_.size())),
        report_(report),
        context_(context) {
    const Size tile_bytes = n_probes_ <= kFewQueries ? 4096 : kTileBytes;
    tile_blocks_ = std::clamp<Size>(tile_bytes / (n_bits_ * kBlockItems / 8), 1, kMaxTileBlocks);
    Size n_read = 0;
    for (const Probe& probe : scanner.probes_) n_read += probe.n_planes + n_count_digits_;
    takes_stripes_ = n_read <= n_bits_ + n_bits_ / 2;
    stripe_blocks_ = n_probes_ == 1 ? kLoneStripeBlocks : kSharedStripeBlocks;
  }

  // Scans some blocks of a chunk, from `block` on, and returns their number.
  Size step(const Chunk& chunk, Size block, Size end) {
    const bool is_striped = chunk.has_long_planes && takes_stripes_;
    const Size n_blocks = std::min(is_striped ? stripe_blocks_ : tile_blocks_, end - block);
    const Size place = block - chunk.first;
    const Word* eligible =
        database_.eligible != nullptr ? database_.eligible + block * kPlaneWords : nullptr;
    const Probe* probes = scanner_.probes_.data();
    const int n_digits = scanner_.n_digits_;
    scanner_.tile_start_ = block * kBlockItems;
    if (!chunk.has_long_planes) {
      const Tile tile{chunk.blocks + place * n_bits_ * kPlaneWords, eligible, n_blocks, n_bits_,
                      n_digits};
      width = kernel_.scan(tile, probes, n_probes_, report_, context_);
      return n_blocks;
    }
    const Stripe stripe{chunk.blocks + place * kPlaneWords, chunk.plane_stride(), n_blocks, n_bits_,
                        n_count_digits_};
    if (is_striped) {
      for (Size probe = 0; probe < n_probes_; ++probe) {
        width = kernel_.scan_stripe({stripe, eligible, n_digits, room(), probe}, probes, report_,
                                    context_);
      }
    } else if (has_any(eligible, n_blocks)) {
      kernel_.shorten(stripe, place, room());
      const Tile tile{room(), eligible, n_blocks, n_bits_, n_digits, n_count_digits_};
      width = kernel_.scan(tile, probes, n_probes_, report_, context_);
    }
    return n_blocks;
  }

  int width = 0;  // Of the vectors, in bits.

 private:
  // For a stripe's scores, or for a tile.
  Word* room() {
    if (room_.data() == nullptr) {
      const Size n_planes = takes_stripes_ ? stripe_blocks_ * kMaxStripeDigits
                                           : tile_blocks_ * (n_bits_ + n_count_digits_);
      room_ = Buffer<Word>(n_planes * kPlaneWords);
    }
    return room_.data();
  }

  Kernel kernel_ = active_kernel();
  Scanner& scanner_;
  const Database& database_;
  Size n_bits_;
  int n_count_digits_;
  Size n_probes_;
  Report report_;
  void* context_;
  Size tile_blocks_;
  Size stripe_blocks_;
  bool takes_stripes_;  // Whether the probes list so few planes that each reads its own.
  Buffer<Word> room_;
};

void Scanner::scan(Size first_block, Size end_block, Report report, void* context,
                   Workers& workers) {
  Pass pass(*this, report, context);
  Size work = 0;
  for (Size block = first_block; block < end_block;) {
    const Chunk& chunk = database_.chunk_of(block);
    for (const Size end = std::min(end_block, chunk.end); block < end;) {
      const Size n_blocks = pass.step(chunk, block, end);
      block += n_blocks;
      work += n_blocks * database_.n_bits * static_cast<Size>(probes_.size());
      if (work > kPlanesBetweenCheckpoints) {
        work = 0;
        workers.checkpoint();
      }
    }
  }
  vector_bits.store(pass.width, std::memory_order_relaxed);
}

}  // namespace a2lh::hamming
