#include "common/simd.hpp"

#include <pybind11/stl.h>

#include <algorithm>
#include <array>
#include <string_view>

#include "bindings/arrays.hpp"
#include "bindings/topics.hpp"

namespace a2lh::bindings {
namespace {

constexpr std::array<std::string_view, 4> kNames{"scalar", "neon", "avx2", "avx512"};

std::string_view name_of(Simd level) { return kNames.at(static_cast<std::size_t>(level)); }

}  // namespace

void register_simd(py::module_& module) {
  module.attr("SIMD_LEVELS") = py::tuple(py::cast(kNames));
  module.def("simd_level", [] { return name_of(active_simd()); });
  module.def("supported_simd_levels", [] {
    py::list names;
    for (const Simd level : supported_simd()) names.append(name_of(level));
    return names;
  });
  module.def("set_simd_level", [](std::string_view name) {
    const auto index = std::find(kNames.begin(), kNames.end(), name) - kNames.begin();
    require(index < static_cast<Size>(kNames.size()), "unknown instruction set");
    set_simd(static_cast<Simd>(index));
  });
}

}  // namespace a2lh::bindings
