// Mapping a file where Python's own mmap would hurt a service. That holds a descriptor for each
// file, of which a process has few. And whoever unmaps a deleted file last waits while the system
// frees it, which can take a search a tenth of a second.
#include "bindings/arrays.hpp"
#include "bindings/topics.hpp"

#ifndef _WIN32
#include <sys/mman.h>

#include <system_error>
#include <thread>

namespace a2lh::bindings {
namespace {

constexpr std::size_t kSlowToFree = std::size_t{16} << 20;

struct Mapping {
  void* start;
  std::size_t size;
};

void unmap(void* owned) {
  const Mapping mapping = *std::unique_ptr<Mapping>(static_cast<Mapping*>(owned));
  if (mapping.size >= kSlowToFree) {
    try {
      std::thread(munmap, mapping.start, mapping.size).detach();
      return;
    } catch (const std::system_error&) {  // NOLINT(bugprone-empty-catch): this thread does it.
    }
  }
  munmap(mapping.start, mapping.size);
}

Array<std::uint8_t> map_file(int descriptor, std::size_t size) {
  void* start = mmap(nullptr, size, PROT_READ, MAP_SHARED, descriptor, 0);
  if (start == MAP_FAILED) {
    PyErr_SetFromErrno(PyExc_OSError);
    throw py::error_already_set();
  }
  const py::capsule owner(new Mapping{start, size}, unmap);
  Array<std::uint8_t> bytes(static_cast<Size>(size), static_cast<std::uint8_t*>(start), owner);
  bytes.attr("setflags")(py::arg("write") = false);
  return bytes;
}

}  // namespace

void register_mapping(py::module_& module) { module.def("map_file", map_file); }

}  // namespace a2lh::bindings
#else
void a2lh::bindings::register_mapping(pybind11::module_& /*module*/) {}
#endif
