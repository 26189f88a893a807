#include "partitions/blocks.hpp"

#include <cmath>

#include "hamming/planes.hpp"

namespace a2lh::partitions {
namespace {

// The mask of a block's first `count` items.
void mask_first(Size count, Word* mask) {
  for (Size w = 0; w < kPlaneWords; ++w) {
    const Size n_set = std::clamp<Size>(count - w * kWordBits, 0, kWordBits);
    mask[w] = n_set == 0 ? 0 : ~Word{0} >> (kWordBits - n_set);
  }
}

void pack_block(Codes codes, Size n_bits, Word* planes, Word* reference) {
  hamming::write_planes(codes, n_bits, 0, planes);
  Word used[kPlaneWords];
  mask_first(codes.rows, used);
  for (Size bit = 0; bit < n_bits; ++bit) {
    Word* plane = planes + bit * kPlaneWords;
    Size ones = 0;
    for (Size w = 0; w < kPlaneWords; ++w) ones += count_ones(plane[w]);
    if (2 * ones <= codes.rows) continue;
    reference[bit / kWordBits] |= Word{1} << (bit % kWordBits);
    for (Size w = 0; w < kPlaneWords; ++w) plane[w] ^= used[w];
  }

  Word zeros[kBlockItems];
  for (Size i = 0; i < codes.rows; ++i) {
    zeros[i] = n_bits;
    for (Size w = 0; w < codes.cols; ++w) zeros[i] -= count_ones(codes[i][w] ^ reference[w]);
  }
  hamming::write_planes({zeros, codes.rows, 1}, digits_for(n_bits), 0,
                        planes + n_bits * kPlaneWords);
}

}  // namespace

void pack_blocks(Codes codes, Size n_bits, Word* planes, Matrix<Word> references) {
  const Size block_words = planes_per_block(n_bits) * kPlaneWords;
  for (Size block = 0; block < references.rows; ++block) {
    const Size first = block * kBlockItems;
    const Size count = std::min(kBlockItems, codes.rows - first);
    pack_block(codes.slice(first, count), n_bits, planes + block * block_words, references[block]);
  }
}

void Blocks::fetch_part(Size block, Size part, Size n_parts) const {
  const Size n_planes = planes_per_block(n_bits);
  const Word* start = planes + block * n_planes * kPlaneWords;
  const Size end = n_planes * (part + 1) / n_parts;
  for (Size i = n_planes * part / n_parts; i < end; ++i) prefetch(start + i * kPlaneWords);
}

BlockReader::BlockReader(const Blocks& blocks)
    : blocks_(blocks),
      list_planes_(hamming::active_kernel().list_planes),
      differing_(blocks.references.cols),
      planes_(blocks.n_bits + hamming::kListSlack),
      comparison_{nullptr, nullptr, 0, blocks.n_bits, digits_for(blocks.n_bits)} {
  if (list_planes_ == nullptr) list_planes_ = hamming::list_planes;
}

void BlockReader::open(Size block, const Word* query) {
  const Size n_bits = blocks_.n_bits;
  const Word* reference = blocks_.references[block];
  for (Size w = 0; w < blocks_.references.cols; ++w) differing_[w] = query[w] ^ reference[w];
  comparison_.block = blocks_.planes + block * (n_bits + comparison_.n_digits) * kPlaneWords;
  comparison_.planes = planes_.data();
  comparison_.n_planes = list_planes_(differing_.data(), n_bits, planes_.data());
  n_items_ = blocks_.n_slots - block * kBlockItems;
}

void BlockReader::fetch() const {
  for (Size i = 0; i < comparison_.n_planes; ++i) prefetch(comparison_.block + planes_[i]);
  const Word* zeros = comparison_.block + comparison_.n_bits * kPlaneWords;
  for (Size d = 0; d < comparison_.n_digits; ++d) prefetch(zeros + d * kPlaneWords);
}

bool BlockReader::compare(const hamming::Kernel& kernel, Size radius, const Word* mask,
                          BlockDistances& out) const {
  if (mask != nullptr) {
    std::copy_n(mask, kPlaneWords, out.left);
  } else if (n_items_ >= kBlockItems) {
    std::fill_n(out.left, kPlaneWords, ~Word{0});
  } else {
    mask_first(n_items_, out.left);
  }
  return kernel.compare(comparison_, radius, out);
}

void find_nearest(const Blocks& centres, Codes codes, std::uint32_t* labels) {
  const hamming::Kernel kernel = hamming::active_kernel();
  const int n_digits = digits_for(centres.n_bits);
  BlockReader reader(centres);
  alignas(64) BlockDistances distances;
  alignas(64) Word nearest[kPlaneWords];
  std::vector<Size> least(codes.rows, centres.n_bits + 1);
  // Each block of centres stays in the first-level cache while all the codes visit it.
  for (Size block = 0; block < centres.size(); ++block) {
    for (Size i = 0; i < codes.rows; ++i) {
      if (least[i] == 0) continue;
      reader.open(block, codes[i]);
      if (!reader.compare(kernel, least[i] - 1, nullptr, distances)) continue;
      least[i] = kernel.take_nearest(distances, n_digits, nearest);
      for_each_item(nearest, [&](Size item) {
        labels[i] = static_cast<std::uint32_t>(block * kBlockItems + item);
        return false;
      });
    }
  }
}

CentreOrder::CentreOrder(const Blocks& centres)
    : centres_(centres),
      reader_(centres),
      n_digits_(digits_for(centres.n_bits)),
      rankings_(new Ranking[centres.size()]),
      least_(centres.size()) {}

void CentreOrder::start(const Word* query) {
  for (Size block = 0; block < centres_.size(); ++block) {
    reader_.open(block, query);
    reader_.compare(kernel_, centres_.n_bits, nullptr, rankings_[block].distances);
    advance(block);
  }
}

Size CentreOrder::next(std::vector<Size>& centres) {
  centres.clear();
  const Word least = *std::min_element(least_.begin(), least_.end());
  if (least == ~Word{0}) return -1;
  for (Size block = 0; block < centres_.size(); ++block) {
    if (least_[block] != least) continue;
    list(block, rankings_[block].nearest, centres);
    advance(block);
  }
  return static_cast<Size>(least);
}

void CentreOrder::within(double limit, std::vector<Size>& centres) const {
  centres.clear();
  if (!(limit > 0)) return;
  const double most = static_cast<double>(centres_.n_bits + 1) * kFractions;
  const auto n_fractions = static_cast<Size>(std::min(std::ceil(limit * kFractions), most)) - 1;
  const Size whole = n_fractions / kFractions;
  // These centres are taken at the distance `whole`, and the others only below it.
  const Word at_whole = 0x0101010101010101 * ((Word{2} << (n_fractions % kFractions)) - 1);
  for (Size block = 0; block < centres_.size(); ++block) {
    // From the lowest digit up, a digit that differs from that of `whole` decides afresh.
    Word near[kPlaneWords];
    std::fill_n(near, kPlaneWords, at_whole);
    for (int d = 0; d < n_digits_; ++d) {
      const Word* digit = rankings_[block].distances.digit[d];
      const Word is_set = -static_cast<Word>(whole >> d & 1);
      for (Size w = 0; w < kPlaneWords; ++w) {
        near[w] = (~digit[w] & is_set) | (near[w] & ~(digit[w] ^ is_set));
      }
    }
    list(block, near, centres);
  }
}

void CentreOrder::list(Size block, const Word* mask, std::vector<Size>& centres) const {
  for_each_item(mask, [&](Size item) {
    const Size centre = block * kBlockItems + item;
    if (centre >= centres_.n_slots) return false;
    centres.push_back(centre);
    return true;
  });
}

void CentreOrder::advance(Size block) {
  Ranking& ranking = rankings_[block];
  least_[block] = kernel_.take_nearest(ranking.distances, n_digits_, ranking.nearest);
}

}  // namespace a2lh::partitions
