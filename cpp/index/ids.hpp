// The users' ids, in the order of insertion, and the way from an id back to its position.
#pragma once

#include <vector>

#include "common/views.hpp"

namespace a2lh::indexing {

// The ids of a stretch of positions. The order may come from a file whose checksums were not read.
struct IdRun {
  Size size;
  const Size* ids;  // Null if they count on from `first_id`.
  Size first_id;
  bool is_sorted;     // Otherwise a look-up reads every id.
  const Size* order;  // It sorts the ids, and equal ones by place. Null if they ascend.

  [[nodiscard]] Size at(Size place) const { return ids != nullptr ? ids[place] : first_id + place; }
};

// Runs that stand side by side from position 0.
class IdRuns {
 public:
  explicit IdRuns(std::vector<const IdRun*> runs);

  [[nodiscard]] Size size() const { return starts_.back(); }

  // It is fastest for a position in the same run as the one before.
  Size id_at(Size position) {
    if (position < starts_[current_] || position >= starts_[current_ + 1]) move_to(position);
    return runs_[current_]->at(position - starts_[current_]);
  }

  // How many ids from a position on equal those of `other` from its own. It may stop short, but not
  // before the first.
  Size count_equal(Size position, IdRuns& other, Size its_position, Size most);

  // Writes the latest position of each id, or -1. Ids that ascend are found fastest.
  void find(const Size* ids, Size count, Size* positions) const;

 private:
  void move_to(Size position);

  std::vector<const IdRun*> runs_;
  std::vector<Size> starts_;
  std::size_t current_ = 0;
};

// The items of an index at one moment. `live` has a bit for each position, or is null for all.
struct Items {
  IdRuns ids;
  const Word* live;
};

// Dropping removed items changes the positions, but not the order of the items that stay. So one
// walk from `first` on pairs each new item with the old one of the same id, and copies its mark.
// The ids of marked items without a partner go to `left`. Returns the first new position that was
// not paired.
Size carry_marks(Items& old_items, const Word* old_marks, Items& new_items, Size first,
                 Word* new_marks, std::vector<Size>& left);

}  // namespace a2lh::indexing
