// The one Hamming algorithm, over any vector type.
//
// Each instruction set instantiates it with a `Vec` from its own unnamed namespace, which keeps
// every instance private to that file. `Vec` gives:
//     kWords, load, splat, store, any, prefetch, popcount, operator&, operator^,
//     majority(a, b, c), and add(sum, a, b), which adds two bits into `sum` and returns the carry.
// For `pick`, it also gives shift_in(codes, plane, halves, shifts), which works on 32-bit lanes: it
// doubles each lane of `codes`, and adds the bit that `halves` and `shifts` find in the plane.
#pragma once

#include <type_traits>

#include "common/inline.hpp"
#include "hamming/kernel.hpp"

namespace a2lh::hamming {

constexpr std::int64_t kPlanesInAPass = 16;

// One binary number for each bit position of a vector: a Harley-Seal population count.
template <class Vec, int kDigits>
struct Counter {
  Vec digit[kDigits];

  // Adds plane(0) ... plane(count - 1), each with the weight 2^kLow.
  template <int kLow, class Plane>
  A2LH_INLINE void add_planes(const Plane& plane, std::int64_t count) {
    std::int64_t next = 0;
    for (; next + 16 <= count; next += 16) ripple<kLow + 4>(reduce<kLow, 4>(plane, next));
    if (next == count) return;
    // The remainder joins one carry chain, a power of two at each digit.
    Vec carry = Vec::splat(0);
    carry = absorb<kLow, 0>(carry, plane, count, next);
    carry = absorb<kLow, 1>(carry, plane, count, next);
    carry = absorb<kLow, 2>(carry, plane, count, next);
    carry = absorb<kLow, 3>(carry, plane, count, next);
    ripple<kLow + 4>(carry);
  }

 private:
  // Adds 2^kLevel planes into the digits below kLow + kLevel, and returns what carries out.
  template <int kLow, int kLevel, class Plane>
  A2LH_INLINE Vec reduce(const Plane& plane, std::int64_t first) {
    if constexpr (kLevel == 0) {
      return plane(first);
    } else {
      const Vec a = reduce<kLow, kLevel - 1>(plane, first);
      const Vec b = reduce<kLow, kLevel - 1>(plane, first + (1 << (kLevel - 1)));
      return Vec::add(digit[kLow + kLevel - 1], a, b);
    }
  }

  template <int kLow, int kLevel, class Plane>
  A2LH_INLINE Vec absorb(Vec carry, const Plane& plane, std::int64_t count, std::int64_t& next) {
    if ((count & (1 << kLevel)) == 0) return half_add(digit[kLow + kLevel], carry);
    const Vec more = reduce<kLow, kLevel>(plane, next);
    next += 1 << kLevel;
    return Vec::add(digit[kLow + kLevel], carry, more);
  }

  template <int kFrom>
  A2LH_INLINE void ripple([[maybe_unused]] Vec carry) {
    if constexpr (kFrom < kDigits) ripple<kFrom + 1>(half_add(digit[kFrom], carry));
  }

  A2LH_INLINE static Vec half_add(Vec& sum, Vec a) {
    const Vec carry = sum & a;
    sum = sum ^ a;
    return carry;
  }
};

// Loads a vector, and asks the memory for a later one.
template <class Vec>
A2LH_INLINE Vec fetched(const std::uint64_t* words, std::int64_t bytes_ahead) {
  Vec::prefetch(reinterpret_cast<std::uintptr_t>(words) + bytes_ahead);
  return Vec::load(words);
}

// The zeros in each code of one vector of items. Every probe of the tile starts from this count.
template <class Vec, int kDigits>
A2LH_INLINE Counter<Vec, kDigits> count_zeros(const std::uint64_t* items, std::int64_t n_bits) {
  // In two's complement, n_bits - ones = ~(~n_bits + ones).
  Counter<Vec, kDigits> counter;
  for (int d = 0; d < kDigits; ++d) counter.digit[d] = Vec::splat(((n_bits >> d) & 1) - 1);
  const auto plane = [items](std::int64_t i) {
    // The hardware's prefetcher stops at every page, and a block of 64-bit codes is one page.
    return fetched<Vec>(items + i * kPlaneWords, 8192);
  };
  counter.template add_planes<0>(plane, n_bits);
  for (Vec& digit : counter.digit) digit = digit ^ Vec::splat(~std::uint64_t{0});
  return counter;
}

template <class Vec, int kDigits>
A2LH_INLINE Counter<Vec, kDigits> stored_zeros(const std::uint64_t* digits, int n_digits) {
  Counter<Vec, kDigits> counter;
  for (std::int64_t d = 0; d < kDigits; ++d) {
    counter.digit[d] = d < n_digits ? Vec::load(digits + d * kPlaneWords) : Vec::splat(0);
  }
  return counter;
}

// Reports the items whose scores pass the probe's threshold, if there are any.
template <class Vec, int kDigits>
A2LH_INLINE void report_hits(const Counter<Vec, kDigits>& score, Vec eligible, const Probe* probes,
                             std::int64_t p, std::int64_t first_item, Hits& hits, Report report,
                             void* context) {
  // score >= threshold exactly where score + ~threshold + 1 carries out.
  const Probe& probe = probes[p];
  Vec reached = Vec::splat(~std::uint64_t{0});
  for (int d = 0; d < kDigits; ++d) {
    reached = Vec::majority(reached, score.digit[d], Vec::splat(probe.threshold_inverted[d]));
  }
  const Vec mask = (reached ^ Vec::splat(probe.flip)) & eligible;
  if (!mask.any()) return;

  hits.probe = p;
  hits.first_item = first_item;
  mask.store(hits.mask);
  for (int d = 0; d < kDigits; ++d) score.digit[d].store(hits.score[d]);
  report(context, hits);
}

template <class Vec, int kDigits>
void scan_tile(const Tile& tile, const Probe* probes, std::int64_t n_probes, Report report,
               void* context) {
  constexpr std::int64_t kPerBlock = kPlaneWords / Vec::kWords;
  struct Lane {
    Counter<Vec, kDigits> zeros;
    Vec eligible;
    const std::uint64_t* items;
    std::int64_t first_item;
  };
  Lane lanes[kMaxTileBlocks * kPerBlock];
  Lane* end = lanes;
  const std::int64_t block_words = (tile.n_bits + tile.n_count_digits) * kPlaneWords;
  for (std::int64_t i = 0; i < tile.n_blocks * kPerBlock; ++i) {
    end->eligible = tile.eligible != nullptr ? Vec::load(tile.eligible + i * Vec::kWords)
                                             : Vec::splat(~std::uint64_t{0});
    if (!end->eligible.any()) continue;
    end->items = tile.blocks + i / kPerBlock * block_words + i % kPerBlock * Vec::kWords;
    end->first_item = i * Vec::kWords * 64;
    end->zeros = tile.n_count_digits == 0
                     ? count_zeros<Vec, kDigits>(end->items, tile.n_bits)
                     : stored_zeros<Vec, kDigits>(end->items + tile.n_bits * kPlaneWords,
                                                  tile.n_count_digits);
    ++end;
  }

  Hits hits;
  hits.n_words = Vec::kWords;
  for (std::int64_t p = 0; p < n_probes; ++p) {
    const Probe& probe = probes[p];
    for (const Lane* lane = lanes; lane != end; ++lane) {
      Counter<Vec, kDigits> score;
      for (int d = 0; d < kDigits; ++d) score.digit[d] = lane->zeros.digit[d];
      const auto plane = [items = lane->items, planes = probe.planes](std::int64_t i) {
        return Vec::load(items + planes[i]);
      };
      score.template add_planes<1>(plane, probe.n_planes);
      report_hits(score, lane->eligible, probes, p, lane->first_item, hits, report, context);
    }
  }
}

// Picks the narrowest counter that holds the tile's scores.
template <class Vec, int kDigits = 5>
int scan(const Tile& tile, const Probe* probes, std::int64_t n_probes, Report report,
         void* context) {
  if constexpr (kDigits < kMaxDigits) {
    constexpr int kWider = kDigits < 13 ? kDigits + 1 : kMaxDigits;
    if (tile.n_digits > kDigits) return scan<Vec, kWider>(tile, probes, n_probes, report, context);
  }
  scan_tile<Vec, kDigits>(tile, probes, n_probes, report, context);
  return Vec::kWords * 64;
}

// Adds some planes to the scores of a stripe. The first pass starts from the counts of zeros, and
// the last one reports.
template <class Vec, int kDigits, bool kIsFirst, bool kIsLast>
void stripe_pass(const StripeScan& scan, const Probe* probes, std::int64_t first,
                 std::int64_t n_planes, Report report, void* context) {
  constexpr std::int64_t kBytesAhead = 256;
  const Stripe stripe = scan.stripe;
  const std::uint64_t* mask = scan.eligible;
  std::uint64_t* scores = scan.scores;
  const std::int64_t count = kIsFirst ? n_planes : kPlanesInAPass;
  std::int64_t offsets[kPlanesInAPass];
  for (std::int64_t i = 0; i < count; ++i) {
    offsets[i] = probes[scan.probe].planes[first + i] / kPlaneWords * stripe.plane_stride;
  }
  Hits hits;
  hits.n_words = Vec::kWords;
  for (std::int64_t word = 0; word < stripe.n_blocks * kPlaneWords; word += Vec::kWords) {
    const Vec eligible = mask != nullptr ? Vec::load(mask + word) : Vec::splat(~std::uint64_t{0});
    if (!eligible.any()) continue;
    const auto plane_at = [items = stripe.planes + word](std::int64_t offset) {
      return fetched<Vec>(items + offset, kBytesAhead);
    };
    std::uint64_t* waiting = scores + word * kDigits;
    Counter<Vec, kDigits> score;
    A2LH_UNROLL for (std::int64_t d = 0; d < kDigits; ++d) {
      if constexpr (kIsFirst) {
        const bool is_stored = d < stripe.n_count_digits;
        score.digit[d] =
            is_stored ? plane_at((stripe.n_bits + d) * stripe.plane_stride) : Vec::splat(0);
      } else {
        score.digit[d] = Vec::load(waiting + d * Vec::kWords);
      }
    }
    score.template add_planes<1>([&](std::int64_t i) { return plane_at(offsets[i]); }, count);
    if constexpr (kIsLast) {
      report_hits(score, eligible, probes, scan.probe, word * 64, hits, report, context);
    } else {
      A2LH_UNROLL for (std::int64_t d = 0; d < kDigits; ++d) score.digit[d].store(waiting +
                                                                                  d * Vec::kWords);
    }
  }
}

// The memory delivers only a few runs at full speed. So the planes are added a few at a time, and
// the scores wait in cache between those passes.
template <class Vec, int kDigits = 7>
int scan_stripe(const StripeScan& scan, const Probe* probes, Report report, void* context) {
  if constexpr (kDigits < kMaxStripeDigits) {
    if (scan.n_digits > kDigits)
      return scan_stripe<Vec, kDigits + 1>(scan, probes, report, context);
  }
  const std::int64_t end = probes[scan.probe].n_planes;
  std::int64_t done = end % kPlanesInAPass;
  if (done == end) {
    stripe_pass<Vec, kDigits, true, true>(scan, probes, 0, done, report, context);
    return Vec::kWords * 64;
  }
  stripe_pass<Vec, kDigits, true, false>(scan, probes, 0, done, report, context);
  for (; done + kPlanesInAPass < end; done += kPlanesInAPass) {
    stripe_pass<Vec, kDigits, false, false>(scan, probes, done, kPlanesInAPass, report, context);
  }
  stripe_pass<Vec, kDigits, false, true>(scan, probes, done, kPlanesInAPass, report, context);
  return Vec::kWords * 64;
}

// One line of each plane would come slowly from memory. So while a run of blocks is copied, the
// next run is asked for, plane after plane.
template <class Vec>
void shorten(const Stripe& stripe, std::int64_t first_block, std::uint64_t* tile) {
  constexpr std::int64_t kRun = 8;
  constexpr std::int64_t kLine = kBlockItems / 8;
  const Stripe own = stripe;  // The compiler cannot tell that the stores leave it alone.
  const std::int64_t n_planes = own.n_bits + own.n_count_digits;
  const std::int64_t plane_bytes = 8 * own.plane_stride;
  for (std::int64_t block = 0; block < own.n_blocks; ++block) {
    const std::uint64_t* words = own.planes + block * kPlaneWords;
    const std::int64_t part = (first_block + block) % kRun;
    const std::uintptr_t next_run = reinterpret_cast<std::uintptr_t>(words) + kLine * (kRun - part);
    auto line = static_cast<std::uint64_t>(part * n_planes);
    for (std::int64_t plane = 0; plane < n_planes; ++plane, ++line) {
      Vec::prefetch(next_run + line / kRun * plane_bytes + line % kRun * kLine);
      for (std::int64_t w = 0; w < kPlaneWords; w += Vec::kWords)
        Vec::load(words + w).store(tile + w);
      words += own.plane_stride;
      tile += kPlaneWords;
    }
  }
}

template <class Vec>
void lengthen(const std::uint64_t* blocks, const Stripe& stripe, std::uint64_t* planes) {
  for (std::int64_t word = 0; word < stripe.n_blocks * kPlaneWords; word += Vec::kWords) {
    const std::uint64_t* items =
        blocks + word / kPlaneWords * stripe.n_bits * kPlaneWords + word % kPlaneWords;
    const auto zeros = count_zeros<Vec, kMaxStripeDigits>(items, stripe.n_bits);
    for (std::int64_t bit = 0; bit < stripe.n_bits; ++bit) {
      Vec::load(items + bit * kPlaneWords).store(planes + bit * stripe.plane_stride + word);
    }
    for (int d = 0; d < stripe.n_count_digits; ++d) {
      zeros.digit[d].store(planes + (stripe.n_bits + d) * stripe.plane_stride + word);
    }
  }
}

template <class Vec>
void distances(const std::uint64_t* query, const std::uint64_t* codes, std::int64_t n_codes,
               std::int64_t n_words, std::int32_t* out) {
  if (n_words == 1) {
    const std::uint64_t word = *query;
    for (std::int64_t i = 0; i < n_codes; ++i) out[i] = Vec::popcount(word ^ codes[i]);
    return;
  }
  for (std::int64_t i = 0; i < n_codes; ++i, codes += n_words) {
    int sum = 0;
    for (std::int64_t w = 0; w < n_words; ++w) sum += Vec::popcount(query[w] ^ codes[w]);
    out[i] = sum;
  }
}

template <class Vec>
std::int64_t sift(const Bucket* buckets, std::int64_t n_buckets, std::uint64_t* out) {
  std::int64_t n = 0;
  for (std::int64_t b = 0; b < n_buckets; ++b) {
    const Bucket bucket = buckets[b];
    for (std::int64_t i = 0; bucket.stride != 0 && i < bucket.count; ++i) {
      if (Vec::popcount(bucket.values[i * bucket.stride] ^ bucket.pattern) <= bucket.limit)
        out[n++] = bucket.tag + i;
    }
    for (std::int64_t i = 0; bucket.stride == 0 && i < bucket.count; ++i) {
      const std::uint64_t entry = bucket.values[i];
      out[n] = bucket.tag + (entry >> 32);
      n +=
          Vec::popcount(static_cast<std::uint32_t>(entry ^ bucket.pattern)) <= bucket.limit ? 1 : 0;
    }
  }
  return n;
}

template <class Vec>
void distances_at(const std::uint64_t* query, const std::uint64_t* codes, std::int64_t n_words,
                  const std::uint64_t* candidates, std::int64_t count, std::int32_t* out) {
  constexpr std::int64_t kAhead = 16;
  const auto code = [&](std::int64_t i) {
    return codes + static_cast<std::uint32_t>(candidates[i]) * n_words;
  };
  for (std::int64_t i = -kAhead; i < count; ++i) {
    if (i + kAhead < count) Vec::prefetch(reinterpret_cast<std::uintptr_t>(code(i + kAhead)));
    if (i >= 0) distances<Vec>(query, code(i), 1, n_words, out + i);
  }
}

// Two vectors as one. They share each plane's offset and each branch.
template <class Vec>
struct Pair {
  static constexpr int kWords = 2 * Vec::kWords;
  Vec low;
  Vec high;

  A2LH_INLINE static Pair load(const std::uint64_t* p) {
    return {Vec::load(p), Vec::load(p + Vec::kWords)};
  }
  A2LH_INLINE static Pair splat(std::uint64_t word) { return {Vec::splat(word), Vec::splat(word)}; }
  A2LH_INLINE void store(std::uint64_t* p) const {
    low.store(p);
    high.store(p + Vec::kWords);
  }
  [[nodiscard]] A2LH_INLINE bool any() const { return (low ^ high ^ (low & high)).any(); }
  A2LH_INLINE Pair operator&(Pair b) const { return {low & b.low, high & b.high}; }
  A2LH_INLINE Pair operator^(Pair b) const { return {low ^ b.low, high ^ b.high}; }
  A2LH_INLINE static Pair majority(Pair a, Pair b, Pair c) {
    return {Vec::majority(a.low, b.low, c.low), Vec::majority(a.high, b.high, c.high)};
  }
  A2LH_INLINE static Pair add(Pair& sum, Pair a, Pair b) {
    return {Vec::add(sum.low, a.low, b.low), Vec::add(sum.high, a.high, b.high)};
  }
};

// With c the ones that an item has among the listed planes,
//     distance = n_bits + n_planes - (zeros + 2c),
// so in two's complement ~distance = ~(n_bits + n_planes) + zeros + 2c.
template <class Vec, int kDigits = 5>
bool compare(const Comparison& comparison, std::int64_t radius, BlockDistances& out) {
  if constexpr (kDigits < kMaxDigits) {
    constexpr int kWider = kDigits < 13 ? kDigits + 1 : kMaxDigits;
    if (comparison.n_digits > kDigits) return compare<Vec, kWider>(comparison, radius, out);
  }
  const Vec every = Vec::splat(~std::uint64_t{0});
  const auto digit_of = [](std::int64_t number, int d) { return Vec::splat(-((number >> d) & 1)); };
  const std::int64_t start = ~(comparison.n_bits + comparison.n_planes);
  bool is_any_left = false;
  for (std::int64_t word = 0; word < kPlaneWords; word += Vec::kWords) {
    const std::uint64_t* items = comparison.block + word;
    Counter<Vec, kDigits> inverted;
    Vec carry = Vec::splat(0);
    for (int d = 0; d < kDigits; ++d) {
      const bool is_stored = d < comparison.n_digits;
      inverted.digit[d] =
          is_stored ? Vec::load(items + (comparison.n_bits + d) * kPlaneWords) : Vec::splat(0);
      carry = Vec::add(inverted.digit[d], carry, digit_of(start, d));
    }
    const auto plane = [items, planes = comparison.planes](std::int64_t i) {
      return Vec::load(items + planes[i]);
    };
    inverted.template add_planes<1>(plane, comparison.n_planes);

    // distance <= radius exactly where radius + ~distance + 1 carries out.
    Vec near = every;
    for (int d = 0; d < kDigits; ++d) {
      near = Vec::majority(near, inverted.digit[d], digit_of(radius, d));
      (inverted.digit[d] ^ every).store(out.digit[d] + word);
    }
    const Vec left = near & Vec::load(out.left + word);
    left.store(out.left + word);
    is_any_left |= left.any();
  }
  return is_any_left;
}

// From the highest digit down, the items with a one drop out wherever some item has a zero.
template <class Vec>
std::int64_t take_nearest(BlockDistances& distances, int n_digits, std::uint64_t* taken) {
  constexpr std::int64_t kPerBlock = kPlaneWords / Vec::kWords;
  Vec nearest[kPerBlock];
  bool is_any_left = false;
  for (std::int64_t i = 0; i < kPerBlock; ++i) {
    nearest[i] = Vec::load(distances.left + i * Vec::kWords);
    is_any_left |= nearest[i].any();
  }
  if (!is_any_left) return -1;

  std::int64_t least = 0;
  for (int d = n_digits - 1; d >= 0; --d) {
    Vec ones[kPerBlock];
    bool has_zero = false;
    for (std::int64_t i = 0; i < kPerBlock; ++i) {
      ones[i] = nearest[i] & Vec::load(distances.digit[d] + i * Vec::kWords);
      has_zero |= (nearest[i] ^ ones[i]).any();
    }
    const Vec dropping = Vec::splat(-static_cast<std::int64_t>(has_zero));
    for (std::int64_t i = 0; i < kPerBlock; ++i) nearest[i] = nearest[i] ^ (ones[i] & dropping);
    least = 2 * least + (has_zero ? 0 : 1);
  }
  for (std::int64_t i = 0; i < kPerBlock; ++i) {
    std::uint64_t* left = distances.left + i * Vec::kWords;
    (Vec::load(left) ^ nearest[i]).store(left);
    nearest[i].store(taken + i * Vec::kWords);
  }
  return least;
}

// Each lane of a vector gathers 32 bits of one item's code.
template <class Vec>
void pick(const Picking& picking, std::uint64_t* out) {
  constexpr std::int64_t kLanes = 2 * Vec::kWords;
  constexpr std::int64_t kItems = 64 * Vec::kWords;
  const std::int64_t n_words = (picking.n_bits + 63) / 64;
  const std::int64_t stride = picking.plane_stride;
  const auto lane_of = [](const std::uint64_t* words, std::int64_t lane) {
    return words[lane / 2] >> (lane % 2 * 32) & 0xFFFFFFFF;
  };
  for (std::int64_t done = 0, count = 0; done < picking.count; done += count) {
    const std::int64_t* positions = picking.positions + done;
    const std::int64_t vector = positions[0] % kBlockItems / kItems;
    std::uint64_t words[2][Vec::kWords] = {};
    for (count = 0; count < kLanes && done + count < picking.count; ++count) {
      const auto place = static_cast<std::uint64_t>(positions[count]) % kBlockItems;
      if (static_cast<std::int64_t>(place / kItems) != vector) break;
      words[0][count / 2] |= place % kItems / 32 << (count % 2 * 32);
      words[1][count / 2] |= place % 32 << (count % 2 * 32);
    }
    const Vec halves = Vec::load(words[0]);
    const Vec shifts = Vec::load(words[1]);
    for (std::int64_t word = 0; word < n_words; ++word) {
      const std::uint64_t* planes = picking.block + 64 * word * stride + vector * Vec::kWords;
      const std::int64_t n_planes = picking.n_bits - 64 * word;
      Vec low = Vec::splat(0);
      Vec high = Vec::splat(0);
      for (std::int64_t bit = 31; bit >= 0; --bit) {
        const auto shifted_in = [&](Vec codes, std::int64_t plane) {
          return Vec::shift_in(codes, Vec::load(planes + plane * stride), halves, shifts);
        };
        if (bit < n_planes) low = shifted_in(low, bit);
        if (bit + 32 < n_planes) high = shifted_in(high, bit + 32);
      }
      low.store(words[0]);
      high.store(words[1]);
      for (std::int64_t i = 0; i < count; ++i) {
        out[(done + i) * n_words + word] = lane_of(words[0], i) | lane_of(words[1], i) << 32;
      }
    }
  }
}

template <class Vec>
Kernel kernel_of(double plane_nanoseconds, decltype(Kernel::pick) picker = nullptr) {
  using Wide = std::conditional_t<(Vec::kWords < kPlaneWords), Pair<Vec>, Vec>;
  return {scan<Vec>,          scan_stripe<Vec>, shorten<Vec>,      lengthen<Vec>,
          distances<Vec>,     sift<Vec>,        distances_at<Vec>, compare<Wide>,
          take_nearest<Wide>, picker,           plane_nanoseconds};
}

}  // namespace a2lh::hamming
