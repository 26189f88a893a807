// The kernels against plain loops, without Python: for sanitizers, emulators and cross builds.
#include <algorithm>
#include <bitset>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <numeric>
#include <random>
#include <stdexcept>
#include <vector>

#include "common/bits.hpp"
#include "common/simd.hpp"
#include "encoder/hash_function.hpp"
#include "hamming/distances.hpp"
#include "hamming/scanner.hpp"
#include "index/search.hpp"
#include "index/self_join.hpp"
#include "metrics/ranking.hpp"
#include "partitions/clustering.hpp"

namespace a2lh {
namespace {

int n_checks = 0;

void expect(bool condition, const char* what) {
  ++n_checks;
  if (!condition) throw std::runtime_error(what);
}

std::vector<Word> random_codes(Size count, Size n_bits, Size n_distinct, std::mt19937_64& random) {
  const Size n_words = words_for(n_bits);
  std::vector<Word> words(count * n_words);
  for (Size i = 0; i < count; ++i) {
    const auto earlier = static_cast<Size>(random() % n_distinct);
    for (Size w = 0; w < n_words; ++w) {
      const Word fresh = random() >> std::max<Size>((w + 1) * kWordBits - n_bits, 0);
      words[i * n_words + w] = i < n_distinct ? fresh : words[earlier * n_words + w];
    }
  }
  return words;
}

using indexing::Hits;

std::vector<Hits> sort_everything(Codes queries, Codes codes, Size k, Size radius) {
  std::vector<Hits> answers(queries.rows);
  for (Size q = 0; q < queries.rows; ++q) {
    for (Size i = 0; i < codes.rows; ++i) {
      Size distance = 0;
      for (Size w = 0; w < codes.cols; ++w) {
        distance += static_cast<Size>(std::bitset<64>(queries[q][w] ^ codes[i][w]).count());
      }
      if (distance <= radius) answers[q].push_back(indexing::hit_of(distance, i));
    }
    const Size kept = std::min(k, static_cast<Size>(answers[q].size()));
    std::partial_sort(answers[q].begin(), answers[q].begin() + kept, answers[q].end());
    answers[q].resize(kept);
  }
  return answers;
}

struct OwnedSegment {
  OwnedSegment(indexing::SegmentBuilder builder, Size count, Size n_words, Workers& workers)
      : rows(builder.n_rows() * n_words),
        entries((builder.layout().n_tables() - 1) * builder.n_rows()),
        offsets(builder.layout().first_offset(builder.layout().n_tables())),
        members(count),
        starts(builder.n_rows() + 1),
        view{builder.layout(), 0, count, {}} {
    const Size n_rows = builder.n_rows();
    const Size n_others = builder.layout().n_tables() - 1;
    builder.fill({{rows.data(), n_rows, n_words},
                  {entries.data(), n_others, n_rows},
                  offsets.data(),
                  members.data(),
                  starts.data()},
                 workers);
    view.arrays = {{rows.data(), n_rows, n_words},
                   {entries.data(), n_others, n_rows},
                   offsets.data(),
                   members.data(),
                   builder.merges_copies() ? starts.data() : nullptr};
  }

  std::vector<Word> rows;
  std::vector<Word> entries;
  std::vector<indexing::Offset> offsets;
  std::vector<indexing::Offset> members;
  std::vector<indexing::Offset> starts;
  indexing::Segment view;
};

struct OwnedBlocks {
  OwnedBlocks(Codes codes, Size n_bits)
      : n_blocks(ceil_div(codes.rows, hamming::kBlockItems)),
        planes(n_blocks * partitions::planes_per_block(n_bits) * hamming::kPlaneWords),
        references(n_blocks * codes.cols),
        view{planes.data(), {references.data(), n_blocks, codes.cols}, codes.rows, n_bits} {
    partitions::pack_blocks(codes, n_bits, planes.data(),
                            {references.data(), n_blocks, codes.cols});
  }

  Size n_blocks;
  std::vector<Word> planes;
  std::vector<Word> references;
  partitions::Blocks view;
};

// The first codes serve as centres. With the widest margin, the partitions give the exact answer.
void test_partitions(Size n_items, Size n_bits, Size n_centres) {
  std::mt19937_64 random(n_bits);
  const std::vector<Word> stored = random_codes(n_items, n_bits, n_items / 2, random);
  const Codes codes{stored.data(), n_items, words_for(n_bits)};
  const OwnedBlocks centres(codes.slice(0, n_centres), n_bits);
  Workers workers(3);
  std::vector<std::uint32_t> labels(n_items);
  partitions::assign(centres.view, codes, workers, labels.data());
  const std::vector<Hits> nearest = sort_everything(codes, codes.slice(0, n_centres), 1, n_bits);
  const auto is_label = [](const Hits& hits, Size label) {
    return indexing::position_of(hits[0]) == label;
  };
  expect(std::equal(nearest.begin(), nearest.end(), labels.begin(), is_label), "the centres");

  const Size n_cells = (n_centres + 9) / 10;
  const Codes cell_codes = codes.slice(n_items - n_cells, n_cells);
  const OwnedBlocks cell_blocks(cell_codes, n_bits);
  const Size mask_words = centres.n_blocks * hamming::kPlaneWords;
  std::vector<Word> candidates(n_cells * mask_words);
  partitions::choose_candidates(cell_codes, codes.slice(0, n_centres), (n_centres + 2) / 3, workers,
                                {candidates.data(), n_cells, mask_words});
  const partitions::Cells cells{cell_blocks.view, {candidates.data(), n_cells, mask_words}};
  partitions::assign(cells, codes.slice(0, n_centres), codes, workers, labels.data());

  std::vector<std::uint32_t> starts(n_centres + 1);
  for (const std::uint32_t label : labels) ++starts[label + 1];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  std::vector<Size> next_slots(starts.begin(), starts.end());
  OwnedBlocks items(codes, n_bits);
  const Size row_words = hamming::kBlockItems * codes.cols;
  std::vector<Word> rows(items.n_blocks * row_words);
  std::vector<std::uint32_t> members(n_items);
  const partitions::Slots slots{{rows.data(), items.n_blocks, row_words}, members.data(), n_items};
  partitions::scatter(codes, labels.data(), 0, next_slots.data(), slots);
  partitions::pack_slots(slots, n_bits, workers, items.planes.data(),
                         {items.references.data(), items.n_blocks, codes.cols});
  const partitions::Segment segment{
      0,       centres.view, items.view, starts.data(), members.data(),
      nullptr, nullptr,      nullptr,    nullptr,       cells};

  const std::vector<Word> asked = random_codes(9, n_bits, 9, random);
  const Codes queries{asked.data(), 9, codes.cols};
  const auto widest = static_cast<double>(n_bits + 1);
  const auto is_exact = [&](double margin, Codes some, Size k) {
    const auto found = partitions::search({{&segment, 1, margin, margin, -widest}}, some, k);
    const std::vector<Hits> expected = sort_everything(some, codes, k, n_bits);
    return std::equal(found.begin(), found.end(), expected.begin(), expected.end());
  };
  expect(is_exact(widest, queries, 12), "the partitions");
  expect(is_exact(-widest, codes.slice(n_items - 9, 9), 1), "the copies");
}

// All but the last block of the database get long planes.
void test_long_planes(const hamming::Database& plain, Codes codes, Codes queries) {
  const Size n_blocks = plain.n_blocks() - 1;
  if (n_blocks == 0) return;
  const Size n_bits = plain.n_bits;
  const int n_digits = hamming::digits_for(n_bits);
  const Size stride = n_blocks * hamming::kPlaneWords;
  std::vector<Word> planes((n_bits + n_digits) * stride);
  hamming::active_kernel().lengthen(
      plain.block(0).first, {planes.data(), stride, n_blocks, n_bits, n_digits}, planes.data());
  const std::vector<hamming::Chunk> chunks{{planes.data(), 0, n_blocks, true},
                                           {plain.block(n_blocks).first, n_blocks, n_blocks + 1}};
  const indexing::Index index{{chunks, codes.rows, n_bits}, {}, {}};
  Workers workers(2);
  for (const Size count : {Size{1}, queries.rows}) {
    std::vector<Hits> found(count);
    const auto keep = [&](Size q, Hits&& hits) { found[q] = std::move(hits); };
    indexing::search(index, {queries.slice(0, count), 9, n_bits}, workers, keep);
    expect(found == sort_everything(queries.slice(0, count), codes, 9, n_bits), "long planes");
  }
  std::vector<Size> positions(codes.rows);
  std::iota(positions.begin(), positions.end(), 0);
  std::vector<Word> read(codes.rows * codes.cols);
  hamming::read_codes(index.database, positions.data(), {read.data(), codes.rows, codes.cols});
  expect(std::equal(read.begin(), read.end(), codes.data), "the codes of long planes");
}

void test_search(Size n_items, Size n_bits, Size n_distinct, Size n_queries) {
  std::mt19937_64 random(n_bits);
  const std::vector<Word> stored = random_codes(n_items, n_bits, n_distinct, random);
  std::vector<Word> asked = random_codes(n_queries, n_bits, n_queries, random);
  const Codes codes{stored.data(), n_items, words_for(n_bits)};
  const Codes queries{asked.data(), n_queries, codes.cols};
  std::copy_n(codes[n_items / 2], codes.cols, asked.begin());
  asked[0] ^= 1;
  const Size n_blocks = ceil_div(n_items, hamming::kBlockItems);
  std::vector<Word> planes(n_blocks * n_bits * hamming::kPlaneWords);
  const Size first = n_items / 3;
  hamming::write_planes(codes.slice(0, first), n_bits, 0, planes.data());
  hamming::write_planes(codes.slice(first, n_items - first), n_bits, first, planes.data());
  indexing::Index index{{{{planes.data(), 0, n_blocks}}, n_items, n_bits}, {}, {}};

  Workers workers(3);
  const Size covered = n_items - n_items / 100;
  const OwnedSegment segment({index.database, 0, covered, workers}, covered, codes.cols, workers);
  for (const indexing::Request& request :
       {indexing::Request{queries, 9, n_bits},
        indexing::Request{queries, indexing::kAll, n_bits / 16}}) {
    const std::vector<Hits> expected = sort_everything(queries, codes, request.k, request.radius);
    std::vector<Hits> found(n_queries);
    const auto keep = [&](Size q, Hits&& hits) { found[q] = std::move(hits); };
    index.segments = {};
    indexing::search(index, request, workers, keep);
    expect(found == expected, "the scan");
    index.segments = {&segment.view};
    const Size n_helped = indexing::search(index, request, workers, keep).by_tables;
    expect(found == expected, "the tables");
    expect(n_items < 70'000 || request.k != indexing::kAll || n_helped > 0, "the tables are used");
  }
  if (n_bits >= 64 && n_bits <= hamming::kMaxStripeBits)
    test_long_planes(index.database, codes, queries);
  if (const auto pairs = indexing::self_join(segment.view, n_bits / 16, 1 << 20, workers)) {
    const Hits near =
        sort_everything(codes.slice(0, 1), codes.slice(0, covered), covered, n_bits / 16)[0];
    Hits joined{indexing::hit_of(0, 0)};
    for (const indexing::Pair& pair : *pairs) {
      if (pair.left == 0) joined.push_back(indexing::hit_of(pair.distance, pair.right));
    }
    expect(joined == near, "the join");
  }

  std::vector<std::int32_t> matrix(n_queries * n_items);
  hamming::distance_matrix(queries, codes, {matrix.data(), n_queries, n_items}, workers);
  expect(matrix[n_items / 2] == 1, "the distance matrix");
}

void test_interruption() {
  Workers workers(3, [] { throw std::logic_error("stop"); });
  bool stopped = false;
  try {
    workers.run(Size{1} << 60, [](Size) {});
  } catch (const std::logic_error&) {
    stopped = true;
  }
  expect(stopped, "a poll stops the loop");
}

// The same hash function through the dense and the sparse path, against doubles.
void test_encoder(Size width, Size n_anchors, Size n_bits) {
  constexpr Size kRows = 61;
  std::mt19937_64 random(width);
  const auto draw = [&](Size count, Word one_in) {
    std::vector<float> values(count);
    for (float& value : values) {
      value = random() % one_in == 0 ? static_cast<float>(random() % 2001) / 1000 - 1 : 0;
    }
    return values;
  };
  const std::vector<float> x = draw(kRows * width, 8);
  const std::vector<float> anchors = draw(n_anchors * width, 8);
  const std::vector<float> weights = draw(n_bits * n_anchors, 1);
  const std::vector<float> mean = draw(n_anchors, 1);
  const std::vector<float> bias = draw(n_bits, 1);
  const std::vector<double> origin(width, 0.0);
  const std::vector<double> scale(width, 1.0);
  const float gamma = 10.0F / static_cast<float>(width);

  std::vector<double> expected(kRows * n_bits);
  for (Size i = 0; i < kRows * n_anchors; ++i) {
    const Size row = i / n_anchors;
    const Size a = i % n_anchors;
    double distance = 0;
    for (Size j = 0; j < width; ++j) {
      distance += std::pow(x[row * width + j] - anchors[a * width + j], 2);
    }
    for (Size bit = 0; bit < n_bits; ++bit) {
      expected[row * n_bits + bit] +=
          weights[bit * n_anchors + a] * (std::exp(-gamma * distance) - mean[a]);
    }
  }

  std::vector<Size> offsets{0};
  std::vector<Size> columns;
  std::vector<float> values;
  for (Size i = 0; i < n_anchors * width; ++i) {
    if (anchors[i] != 0) {
      columns.push_back(i % width);
      values.push_back(anchors[i]);
    }
    if (i % width == width - 1) offsets.push_back(static_cast<Size>(columns.size()));
  }
  const Matrix<const float> rows{x.data(), kRows, width};
  const encoder::Scaling scaling{origin.data(), scale.data(), width, false, false};
  std::vector<Size> known(width);
  std::iota(known.begin(), known.end(), 0);
  Workers workers(3);
  for (const encoder::AnchorRows& stored :
       {encoder::AnchorRows(Matrix<const float>{anchors.data(), n_anchors, width}),
        encoder::AnchorRows(
            Sparse{offsets.data(), columns.data(), values.data(), n_anchors, width})}) {
    const bool is_sparse = std::holds_alternative<Sparse>(stored);
    const encoder::Columns listed =
        is_sparse ? encoder::Columns(scaling, known.data(), width, 1) : encoder::Columns(scaling);
    const encoder::FeatureMap map(scaling, listed, is_sparse, stored, mean.data(), n_anchors,
                                  gamma);
    const encoder::HashFunction function(map, {weights.data(), n_bits, n_anchors}, bias.data());
    expect(
        function.is_narrow() == (map.dense && map.kernel.multiply_narrow != nullptr && width > 64),
        "the choice of 16-bit products");
    std::vector<float> together(kRows * n_bits);
    std::vector<float> alone(kRows * n_bits);
    function.project(rows, {together.data(), kRows, n_bits}, workers);
    for (Size row = 0; row < kRows; ++row) {
      function.project(rows.slice(row, 1), {&alone[row * n_bits], 1, n_bits}, workers);
    }
    expect(alone == together, "a row's values in any batch");
    double error = 0;
    for (Size i = 0; i < kRows * n_bits; ++i) {
      error = std::max(error, std::abs(together[i] - bias[i % n_bits] - expected[i]));
    }
    expect(error < 5e-4, "the encoder's values");
  }
}

void test_metrics() {
  // Each query sees a tie of one relevant item and one other, and then a third that is not.
  const std::vector<Word> words{0, 0, 1};
  const std::vector<Size> offsets{0, 1, 2};
  const std::vector<Size> zeros{0, 0};
  const Sparse wanted{offsets.data(), zeros.data(), nullptr, 2, 1};
  const Sparse members{offsets.data(), zeros.data(), nullptr, 1, 3};
  std::vector<double> scores(4);
  std::vector<double> curves(260);
  Workers workers(2);
  metrics::score(
      {{words.data(), 2, 1}, {words.data(), 3, 1}, wanted, members, {3}},
      {{scores.data(), 2, 1}, {&scores[2], 2, 1}, {curves.data(), 2, 65}, {&curves[130], 2, 65}},
      workers);
  expect(std::abs(scores[1] - 0.75) < 1e-12, "average precision");
}

void test_everything() {
  indexing::assume_scan_cost(3);
  for (const Simd level : supported_simd()) {
    set_simd(level);
    for (const Size n_bits : {1, 16, 43, 64, 130, 700, 6000}) {
      for (const Size n_items : {1, 1100}) test_search(n_items, n_bits, n_items, 3);
    }
    test_search(70'001, 64, 70'001, 40);
    test_search(200'001, 256, 200'001, 3);  // Threads share out the items.
    test_search(70'001, 32, 200, 60);       // Threads share out the queries.
    for (const Size n_bits : {3, 43, 256}) test_partitions(2100, n_bits, 600);
    test_partitions(1100, 9000, 5);
    test_encoder(1, 1, 1);
    test_encoder(17, 37, 5);
    test_encoder(131, 150, 70);
    test_metrics();
    std::printf("%d-bit vectors: ok\n", hamming::last_vector_bits());
  }
  test_interruption();
}

}  // namespace
}  // namespace a2lh

int main() {
  try {
    a2lh::test_everything();
  } catch (const std::exception& error) {
    std::printf("FAILED: %s\n", error.what());
    return EXIT_FAILURE;
  }
  std::printf("%d kernel checks hold\n", a2lh::n_checks);
  return EXIT_SUCCESS;
}
