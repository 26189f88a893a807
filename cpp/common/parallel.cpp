#include "common/parallel.hpp"

#include <algorithm>
#include <exception>
#include <future>
#include <system_error>
#include <utility>
#include <vector>

namespace a2lh {
namespace {

// A poll may wait for Python's lock, so it is rare; this is still instant to a person.
constexpr std::chrono::milliseconds kPollInterval{100};

struct Abandoned : std::exception {};

}  // namespace

Workers::Workers(Size n_threads, std::function<void()> poll)
    : n_threads_(std::max<Size>(n_threads, 1)), poll_(std::move(poll)) {}

void Workers::checkpoint() {
  if (abandoned_.load(std::memory_order_relaxed)) throw Abandoned();
  if (!poll_ || std::this_thread::get_id() != owner_) return;
  const auto now = std::chrono::steady_clock::now();
  if (now - last_poll_ < kPollInterval) return;
  last_poll_ = now;
  poll_();
}

void Workers::run(Size n_tasks, const std::function<void(Size)>& task) {
  std::atomic<Size> next{0};
  std::exception_ptr failure;
  const auto guarded = [&](const auto& work) {
    try {
      work();
    } catch (...) {
      if (!abandoned_.exchange(true)) failure = std::current_exception();
    }
  };
  const auto drain = [&] {
    guarded([&] {
      for (Size i = next++; i < n_tasks; i = next++) {
        checkpoint();
        task(i);
      }
    });
  };

  const Size n_helpers = std::max<Size>(std::min(n_threads_, n_tasks) - 1, 0);
  std::vector<std::future<void>> helpers;
  helpers.reserve(n_helpers);
  for (Size i = 0; i < n_helpers; ++i) {
    try {
      helpers.push_back(std::async(std::launch::async, drain));
    } catch (const std::system_error&) {
      break;  // The system has no more threads to give; those that started do the work.
    }
  }
  drain();
  for (const auto& helper : helpers) {
    while (helper.wait_for(kPollInterval) != std::future_status::ready) {
      guarded([&] { checkpoint(); });
    }
  }
  if (failure) std::rethrow_exception(failure);
}

}  // namespace a2lh
