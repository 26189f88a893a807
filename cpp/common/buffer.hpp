// Memory that starts on a cache line, so that no vector load straddles two. It is not cleared.
#pragma once

#include <cstddef>
#include <memory>

#include "common/views.hpp"

namespace a2lh {

template <class T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(Size count) : storage_(new T[count + kLine / sizeof(T)]) {
    void* start = storage_.get();
    std::size_t room = count * sizeof(T) + kLine;
    data_ = static_cast<T*>(std::align(kLine, count * sizeof(T), start, room));
  }

  [[nodiscard]] T* data() { return data_; }
  [[nodiscard]] const T* data() const { return data_; }

 private:
  static constexpr std::size_t kLine = 64;

  std::unique_ptr<T[]> storage_;
  T* data_ = nullptr;
};

}  // namespace a2lh
