#pragma once

#include <pybind11/pybind11.h>

namespace a2lh::bindings {

void register_simd(pybind11::module_& module);
void register_hamming(pybind11::module_& module);
void register_ids(pybind11::module_& module);
void register_index(pybind11::module_& module);
void register_mapping(pybind11::module_& module);
void register_masks(pybind11::module_& module);
void register_partitions(pybind11::module_& module);
void register_encoder(pybind11::module_& module);
void register_training(pybind11::module_& module);
void register_metrics(pybind11::module_& module);
void register_collection(pybind11::module_& module);

}  // namespace a2lh::bindings
