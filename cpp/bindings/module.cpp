#include "bindings/topics.hpp"

// No binding relies on the GIL: each object is immutable once made, or has a mutex of its own.
PYBIND11_MODULE(_core, module, pybind11::mod_gil_not_used()) {
  module.doc() = "The native kernels of a2lh. Private: see _core.pyi.";
  a2lh::bindings::register_simd(module);
  a2lh::bindings::register_hamming(module);
  a2lh::bindings::register_ids(module);
  a2lh::bindings::register_index(module);
  a2lh::bindings::register_mapping(module);
  a2lh::bindings::register_masks(module);
  a2lh::bindings::register_partitions(module);
  a2lh::bindings::register_encoder(module);
  a2lh::bindings::register_training(module);
  a2lh::bindings::register_metrics(module);
  a2lh::bindings::register_collection(module);
}
