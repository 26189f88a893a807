// A parallel loop that can be interrupted. Threads live for one loop, so `fork` is harmless.
#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <thread>

#include "common/views.hpp"

namespace a2lh {

class Workers {
 public:
  // `poll` is called now and then, on the constructing thread only. It throws to stop the work.
  explicit Workers(Size n_threads, std::function<void()> poll = {});

  [[nodiscard]] Size size() const { return n_threads_; }

  // Runs task(0) ... task(n_tasks - 1) and rethrows the first exception.
  void run(Size n_tasks, const std::function<void(Size)>& task);

  // Long tasks call this every millisecond or so. It throws once the loop is being abandoned.
  void checkpoint();

 private:
  Size n_threads_;
  std::function<void()> poll_;
  std::thread::id owner_ = std::this_thread::get_id();
  std::chrono::steady_clock::time_point last_poll_ = std::chrono::steady_clock::now();
  std::atomic<bool> abandoned_{false};
};

}  // namespace a2lh
