// The contract between the search and the kernels built for each instruction set.
//
// Codes are stored as bit planes: a block holds 512 items, and its plane j holds bit j of each.
// A kernel then counts the bits of a whole vector of items at once, with carry-save adders.
//
// This header holds data only. An inline function here would be compiled with AVX-512 too, and
// the linker could hand that copy to a CPU without it.
#pragma once

#include <cstdint>

namespace a2lh::hamming {

constexpr std::int64_t kBlockItems = 512;
constexpr std::int64_t kPlaneWords = kBlockItems / 64;
constexpr std::int64_t kMaxBits = std::int64_t{1} << 20;
constexpr int kMaxDigits = 21;
constexpr std::int64_t kMaxTileBlocks = 16;
constexpr std::int64_t kMaxStripeBits = 8192;
constexpr int kMaxStripeDigits = 14;

// A query, as a kernel sees it. For each item, the kernel computes
//     score = (zeros in the item's code) + 2 * (ones among the listed planes)
// and reports the item if (score >= threshold) differs from `flip`.
struct Probe {
  const std::uint32_t* planes;  // Offsets in words from the start of a block.
  std::int64_t n_planes;
  std::uint64_t flip;                            // No bit or every bit.
  std::uint64_t threshold_inverted[kMaxDigits];  // Each binary digit, negated, in every bit.
};

// A few blocks: as many as stay in cache while every probe visits them.
struct Tile {
  const std::uint64_t* blocks;
  const std::uint64_t* eligible;  // One bit an item, or null for all.
  std::int64_t n_blocks;
  std::int64_t n_bits;
  int n_digits;            // Enough to hold any score.
  int n_count_digits = 0;  // If each block ends in the planes of its counts of zeros.
};

// Some blocks whose planes are long: plane j of each block follows plane j of the one before. The
// planes of the bits are followed by those of each item's count of zeros. One query then reads only
// the planes that it lists, and the hardware fetches no others.
struct Stripe {
  const std::uint64_t* planes;
  std::int64_t plane_stride;  // In words.
  std::int64_t n_blocks;
  std::int64_t n_bits;
  int n_count_digits;  // Enough to hold n_bits.
};

// One probe's scan of a stripe.
struct StripeScan {
  Stripe stripe;
  const std::uint64_t* eligible;  // One bit an item, or null for all.
  int n_digits;                   // Enough to hold any score.
  std::uint64_t* scores;          // Room for kMaxStripeDigits planes of the stripe.
  std::int64_t probe;
};

// One vector of items, of which at least one is to be reported.
struct Hits {
  std::int64_t probe;
  std::int64_t first_item;  // Counted from the start of the tile.
  std::int64_t n_words;
  std::uint64_t mask[kPlaneWords];
  std::uint64_t score[kMaxDigits][kPlaneWords];  // As planes, the lowest digit first.
};

// Receives each probe's hits in the order of the items. It may tighten that probe's threshold.
using Report = void (*)(void* context, const Hits& hits);

// A run of a hash table's entries, of which those near enough to `pattern` become candidates.
struct Bucket {
  const std::uint64_t* values;
  // With a stride, the values are the first words of the rows from `tag` on. With a stride of
  // zero, each has a signature in its low half, and a row in its high half.
  std::int64_t stride;
  std::int64_t count;
  std::uint64_t pattern;
  std::uint64_t tag;  // It is added to each row that is written.
  int limit;          // The most bits in which a candidate may differ.
};

// One query and one block whose codes are stored as their differences from a reference code. Only
// the planes where the query also differs from the reference are read.
struct Comparison {
  const std::uint64_t* block;   // The planes of the bits, and then those of each item's zeros.
  const std::uint32_t* planes;  // Offsets in words from the start of the block.
  std::int64_t n_planes;
  std::int64_t n_bits;
  int n_digits;  // Enough to hold n_bits.
};

// The distances of a block's items from one query.
struct BlockDistances {
  std::uint64_t left[kPlaneWords];               // The items that have not been taken yet.
  std::uint64_t digit[kMaxDigits][kPlaneWords];  // As planes, the lowest digit first.
};

// Some items of one block, whose codes are wanted as packed rows.
struct Picking {
  const std::uint64_t* block;
  std::int64_t plane_stride;  // In words.
  std::int64_t n_bits;
  const std::int64_t* positions;  // Only their places within a block count.
  std::int64_t count;
};

struct Kernel {
  // Returns the width in bits of the vectors that it used.
  int (*scan)(const Tile& tile, const Probe* probes, std::int64_t n_probes, Report report,
              void* context);
  int (*scan_stripe)(const StripeScan& scan, const Probe* probes, Report report, void* context);
  // Copies a stripe into ordinary blocks that end in their counts, on which a batch is faster.
  // `first_block` is the number of its first block within its chunk.
  void (*shorten)(const Stripe& stripe, std::int64_t first_block, std::uint64_t* tile);
  // Gives ordinary blocks long planes. `planes` takes the place of the stripe's own.
  void (*lengthen)(const std::uint64_t* blocks, const Stripe& stripe, std::uint64_t* planes);
  // Distances from one query to codes that are packed row by row.
  void (*distances)(const std::uint64_t* query, const std::uint64_t* codes, std::int64_t n_codes,
                    std::int64_t n_words, std::int32_t* out);
  // Writes the candidates of some buckets, and returns their number. `out` has room for all.
  std::int64_t (*sift)(const Bucket* buckets, std::int64_t n_buckets, std::uint64_t* out);
  // Distances from one query to the codes whose rows are the low halves of `candidates`.
  void (*distances_at)(const std::uint64_t* query, const std::uint64_t* codes, std::int64_t n_words,
                       const std::uint64_t* candidates, std::int64_t count, std::int32_t* out);
  // Writes the distances, and clears the items beyond the radius from `out.left`. Returns whether
  // any item is left.
  bool (*compare)(const Comparison& comparison, std::int64_t radius, BlockDistances& out);
  // Moves the nearest of the items that are left to `taken`, and returns their distance. Returns
  // -1 if no item is left.
  std::int64_t (*take_nearest)(BlockDistances& distances, int n_digits, std::uint64_t* taken);
  // It is fastest where the positions ascend. Null where vectors cannot permute their lanes.
  void (*pick)(const Picking& picking, std::uint64_t* out);
  // About how long the scan takes for one plane of a block and one query of a batch.
  double plane_nanoseconds;
  // The same as the baseline's `list_planes`, but faster. It may be null.
  std::int64_t (*list_planes)(const std::uint64_t* code, std::int64_t n_bits,
                              std::uint32_t* offsets) = nullptr;
};

Kernel scalar_kernel();
Kernel avx2_kernel();
Kernel avx512_kernel();
Kernel neon_kernel();

// The kernel of `active_simd()`.
Kernel active_kernel();

}  // namespace a2lh::hamming
