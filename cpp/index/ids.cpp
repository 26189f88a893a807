#include "index/ids.hpp"

#include <algorithm>
#include <stdexcept>
#include <utility>

#include "common/bits.hpp"

namespace a2lh::indexing {
namespace {

// Looks up one id after another in one run.
class RunSearch {
 public:
  explicit RunSearch(const IdRun& run) : run_(run) {}

  // The id's latest place in the run, or -1.
  Size place_of(Size id) {
    if (run_.ids == nullptr) {
      const Word place = static_cast<Word>(id) - static_cast<Word>(run_.first_id);
      return place < static_cast<Word>(run_.size) ? static_cast<Size>(place) : -1;
    }
    if (!run_.is_sorted) {
      Size place = run_.size - 1;
      while (place >= 0 && run_.ids[place] != id) --place;
      return place;
    }
    n_up_to_ = count_up_to(id);
    last_id_ = id;
    if (n_up_to_ == 0) return -1;
    const Size place = place_at(n_up_to_ - 1);
    return run_.ids[place] == id ? place : -1;
  }

 private:
  static constexpr Size kRanksAhead = 32;

  [[nodiscard]] Size place_at(Size rank) const {
    if (run_.order == nullptr) return rank;
    const Size place = run_.order[rank];
    if (place < 0 || place >= run_.size) throw std::invalid_argument("a place is out of range");
    return place;
  }

  // How many of the run's ids are not larger. After a smaller id, it steps on from that one.
  [[nodiscard]] Size count_up_to(Size id) const {
    Size low = 0;
    Size high = run_.size;
    if (n_up_to_ > 0 && id >= last_id_) {
      low = n_up_to_;
      if (low + kRanksAhead < high) prefetch(run_.ids + place_at(low + kRanksAhead));
      Size step = 1;
      for (; low + step <= high && run_.ids[place_at(low + step - 1)] <= id; step *= 2) low += step;
      high = std::min(high, low + step - 1);
    }
    while (low < high) {
      const Size middle = low + (high - low) / 2;
      if (run_.ids[place_at(middle)] <= id) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    return low;
  }

  const IdRun& run_;
  Size last_id_ = 0;
  Size n_up_to_ = 0;
};

// How many items in a row are live from a position on, up to 32.
Size count_live(const Items& items, Size position) {
  const Size most = std::min<Size>(items.ids.size() - position, 32);
  return items.live == nullptr ? most : lowest_bit(~bits_at(items.live, position, most));
}

}  // namespace

IdRuns::IdRuns(std::vector<const IdRun*> runs) : runs_(std::move(runs)), starts_{0} {
  for (const IdRun* run : runs_) starts_.push_back(starts_.back() + run->size);
}

void IdRuns::move_to(Size position) {
  current_ = std::upper_bound(starts_.begin(), starts_.end(), position) - starts_.begin() - 1;
}

Size IdRuns::count_equal(Size position, IdRuns& other, Size its_position, Size most) {
  if (most == 0 || id_at(position) != other.id_at(its_position)) return 0;
  const IdRun own = *runs_[current_];
  const IdRun theirs = *other.runs_[other.current_];
  const Size place = position - starts_[current_];
  const Size its_place = its_position - other.starts_[other.current_];
  const Size end = std::min({most, own.size - place, theirs.size - its_place});
  Size count = 1;
  while (count < end && own.at(place + count) == theirs.at(its_place + count)) ++count;
  return count;
}

void IdRuns::find(const Size* ids, Size count, Size* positions) const {
  std::fill_n(positions, count, -1);
  for (std::size_t number = runs_.size(); number-- > 0;) {
    RunSearch search(*runs_[number]);
    for (Size i = 0; i < count; ++i) {
      if (positions[i] >= 0) continue;
      const Size place = search.place_of(ids[i]);
      if (place >= 0) positions[i] = starts_[number] + place;
    }
  }
}

Size carry_marks(Items& old_items, const Word* old_marks, Items& new_items, Size first,
                 Word* new_marks, std::vector<Size>& left) {
  Size from = first;
  Size to = first;
  while (from < old_items.ids.size()) {
    const Size n_live = count_live(old_items, from);
    if (n_live == 0) {
      ++from;
      continue;
    }
    while (to < new_items.ids.size() && count_live(new_items, to) == 0) ++to;
    const Size room = to < new_items.ids.size() ? count_live(new_items, to) : 0;
    const Size most = std::min({n_live, room, kWordBits - to % kWordBits});
    const Size n_paired = old_items.ids.count_equal(from, new_items.ids, to, most);
    if (n_paired == 0) {
      if (bit_at(old_marks, from) != 0) left.push_back(old_items.ids.id_at(from));
      ++from;
      continue;
    }
    new_marks[to / kWordBits] |= bits_at(old_marks, from, n_paired) << (to % kWordBits);
    from += n_paired;
    to += n_paired;
  }
  return to;
}

}  // namespace a2lh::indexing
