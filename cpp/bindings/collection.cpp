#include <pybind11/stl.h>

#include <algorithm>
#include <string_view>
#include <vector>

#include "bindings/arrays.hpp"
#include "bindings/topics.hpp"
#include "collection/bm25.hpp"
#include "collection/rerank.hpp"

namespace a2lh::bindings {
namespace {

Array<float> similarities(const Array<std::uint8_t>& stored_array, const Array<Size>& place_array,
                          const Array<float>& query_array, const std::vector<Size>& ends,
                          const std::vector<float>& weights) {
  const auto stored = matrix(stored_array);
  const auto queries = matrix(query_array);
  const Size count = place_array.size();
  const Size* places = vector(place_array, count);
  const auto is_a_row = [&](Size place) { return place >= 0 && place < stored.rows; };
  require(std::all_of(places, places + count, is_a_row), "a place is out of range");
  require(queries.cols <= stored.cols && (queries.rows == 1 || queries.rows == count),
          "the queries do not go with the stored vectors");
  require(ends.size() == weights.size(), "each part needs a weight");
  std::vector<collection::Part> parts;
  for (const Size end : ends) {
    require(end >= (parts.empty() ? 0 : parts.back().end) && end <= queries.cols,
            "a part is out of range");
    parts.push_back({end, weights[parts.size()]});
  }
  Array<float> result(count);
  run_released(1, [&, out = result.mutable_data()](Workers&) {
    collection::similarities(stored, places, count, queries, parts, out);
  });
  return result;
}

// Each blob starts with as many postings as its size says.
Array<float> bm25(const std::vector<py::bytes>& blobs, const Array<Size>& size_array,
                  const Array<Size>& block_array, const Array<float>& weight_array,
                  const Array<float>& norm_array) {
  const auto n_lists = static_cast<Size>(blobs.size());
  const Size* sizes = vector(size_array, n_lists);
  const Size* blocks = vector(block_array, n_lists);
  const float* weights = vector(weight_array, n_lists);
  const Size n_records = norm_array.size();
  const float* norms = vector(norm_array, n_records);
  std::vector<collection::Postings> lists;
  lists.reserve(blobs.size());
  for (Size i = 0; i < n_lists; ++i) {
    const std::string_view blob = blobs[i];
    require(sizes[i] >= 0 && sizes[i] <= static_cast<Size>(blob.size() / 2), "a list is too short");
    require(blocks[i] >= 0 && blocks[i] < n_records / collection::kWordBlock,
            "a block is out of range");
    const auto* bytes = reinterpret_cast<const std::uint8_t*>(blob.data());
    lists.push_back({bytes, sizes[i], blocks[i], weights[i]});
  }
  Array<float> result(n_records);
  run_released(1, [&, scores = result.mutable_data()](Workers&) {
    std::fill_n(scores, n_records, 0.0F);
    collection::add_bm25(std::move(lists), norms, scores);
  });
  return result;
}

}  // namespace

void register_collection(py::module_& module) {
  module.attr("WORD_BLOCK") = collection::kWordBlock;
  module.attr("TERM_COUNTS") = collection::kTermCounts;
  module.def("similarities", similarities);
  module.def("bm25", bm25);
}

}  // namespace a2lh::bindings
