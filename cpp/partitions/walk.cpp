#include "partitions/walk.hpp"

#include <cmath>
#include <numeric>

namespace a2lh::partitions {

using indexing::distance_of;
using indexing::hit_of;
using indexing::position_of;

// With this many queries, nearly every plane of a block is read.
constexpr Size kLongRun = 4;

std::vector<Word> eligible_slots(const Segment& segment, const Word* eligible) {
  std::vector<Word> mask(segment.items.size() * kPlaneWords);
  for (Size first = 0; first < segment.items.n_slots; first += kWordBits) {
    Word word = 0;
    const Size count = std::min(kWordBits, segment.items.n_slots - first);
    for (Size i = 0; i < count; ++i) word |= bit_at(eligible, segment.position_of(first + i)) << i;
    mask[first / kWordBits] = word;
  }
  return mask;
}

Size first_round_blocks(double k) { return static_cast<Size>(1 + std::sqrt(k)); }

Walk::Walk(const Route& route)
    : route_(route),
      segment_(*route.segment),
      n_digits_(digits_for(segment_.items.n_bits)),
      order_(segment_.centres),
      readers_{BlockReader(segment_.items), BlockReader(segment_.items)} {}

std::vector<Answer> Walk::search(Codes queries, Size k) {
  std::vector<Candidates> found(queries.rows, Candidates(k, segment_.items.n_bits));
  std::vector<Answer> answers(queries.rows, Hits());
  std::vector<Visit> visits;
  for (Size q = 0; q < queries.rows; ++q) {
    const auto reach = static_cast<double>(read_first_round(queries[q], found[q]));
    // Equal codes share a partition, so there are no further copies of the query.
    if (found[q].radius == 0) continue;
    const double spare = route_.usual_reach - reach;
    double margin = spare < 0 ? route_.far_margin : route_.margin + kReachSlope * spare;
    if (margin < route_.far_margin && is_barred_from_home(queries[q])) margin = route_.far_margin;
    const double limit = static_cast<double>(found[q].radius) + margin;
    const std::size_t n_before = visits.size();
    list_second_round(limit, static_cast<std::uint32_t>(q), visits);
    if (static_cast<Size>(visits.size() - n_before) <= route_.most_blocks) continue;
    visits.resize(n_before);
    answers[q].reset();
  }
  // Empty blocks go only now, since a mask must not change which queries give up.
  const auto reads_nothing = [&](Visit visit) { return is_empty(visit.block); };
  visits.erase(std::remove_if(visits.begin(), visits.end(), reads_nothing), visits.end());
  if (queries.rows > 1) visits = by_block(visits);
  read(visits, queries, found.data());

  for (Size q = 0; q < queries.rows; ++q) {
    if (answers[q]) answers[q] = finish(found[q]);
  }
  return answers;
}

Size Walk::read_first_round(const Word* query, Candidates& found,
                            const std::function<void(Size)>& count) {
  order_.start(query);
  first_blocks_.clear();
  first_visits_.clear();
  const auto add = [&](Size block) {
    const auto place = std::lower_bound(first_blocks_.begin(), first_blocks_.end(), block);
    if (place != first_blocks_.end() && *place == block) return;
    first_blocks_.insert(place, block);
    if (!is_empty(block)) first_visits_.push_back({static_cast<std::uint32_t>(block), 0});
  };
  const auto read_added = [&] {
    if (count) {
      for (const Visit visit : first_visits_) count(visit.block);
    } else {
      read(first_visits_, {query, 1, segment_.items.references.cols}, &found);
    }
    first_visits_.clear();
  };

  // The first candidate's partition is the one that holds every copy of the query.
  const Word* candidates = candidates_of(query);
  const auto is_candidate = [&](Size centre) {
    return candidates == nullptr || bit_at(candidates, centre) != 0;
  };
  bool has_the_copies = false;
  const Size nearest = order_.next(centres_);
  do {
    const auto home = std::find_if(centres_.begin(), centres_.end(), is_candidate);
    if (!has_the_copies && home != centres_.end()) {
      home_ = *home;
      segment_.for_each_block(home_, add);
      has_the_copies = true;
    }
    for (const Size partition : centres_) {
      if (found.n_within >= found.k) break;
      segment_.for_each_block(partition, add);
      if (static_cast<Size>(first_blocks_.size()) >= route_.n_first_blocks) read_added();
    }
  } while ((found.n_within < found.k || !has_the_copies) && order_.next(centres_) >= 0);
  read_added();
  return found.radius - nearest;
}

// It looks at the filter itself, and not at the mask, which must not change the answer.
bool Walk::is_barred_from_home(const Word* query) {
  constexpr Size kNeighbours = 16;
  constexpr double kLeastShare = 0.6;  // Of what the filter lets through on average.
  if (route_.eligible == nullptr) return false;
  Candidates nearest(kNeighbours, segment_.items.n_bits);
  segment_.for_each_block(home_, [&](Size block) {
    readers_[0].open(block, query);
    if (readers_[0].compare(kernel_, nearest.radius, nullptr, distances_))
      take_hits(block, nullptr, nearest);
  });
  indexing::keep_nearest(nearest.hits, kNeighbours);
  const auto n_eligible = std::count_if(nearest.hits.begin(), nearest.hits.end(), [&](Hit hit) {
    return bit_at(route_.eligible, segment_.position_of(position_of(hit))) != 0;
  });
  const auto n_nearest = static_cast<double>(nearest.hits.size());
  return static_cast<double>(n_eligible) <= kLeastShare * route_.eligible_share * n_nearest;
}

const Word* Walk::candidates_of(const Word* query) const {
  if (!segment_.cells) return nullptr;
  std::uint32_t cell = 0;
  find_nearest(segment_.cells->centres, {query, 1, segment_.items.references.cols}, &cell);
  return segment_.cells->candidates[cell];
}

bool Walk::is_empty(Size block) const {
  if (route_.mask == nullptr) return false;
  const Word* mask = route_.mask + block * kPlaneWords;
  return std::all_of(mask, mask + kPlaneWords, [](Word word) { return word == 0; });
}

void Walk::list_second_round(double limit, std::uint32_t query, std::vector<Visit>& visits) {
  order_.within(limit, centres_);
  // The centres ascend, and so do their blocks.
  Size last = -1;
  auto first_block = first_blocks_.cbegin();
  for (const Size partition : centres_) {
    segment_.for_each_block(partition, [&](Size block) {
      if (block <= last) return;
      last = block;
      while (first_block != first_blocks_.cend() && *first_block < block) ++first_block;
      if (first_block != first_blocks_.cend() && *first_block == block) return;
      visits.push_back({static_cast<std::uint32_t>(block), query});
    });
  }
}

std::vector<Walk::Visit> Walk::by_block(const std::vector<Visit>& visits) const {
  std::vector<std::uint32_t> next(segment_.items.size() + 1);
  for (const Visit visit : visits) ++next[visit.block + 1];
  std::partial_sum(next.begin(), next.end(), next.begin());
  std::vector<Visit> sorted(visits.size());
  for (const Visit visit : visits) sorted[next[visit.block]++] = visit;
  return sorted;
}

void Walk::read(const std::vector<Visit>& visits, Codes queries, Candidates* found) {
  const auto n_visits = static_cast<Size>(visits.size());
  const auto end_of_run = [&](Size i) {
    const Size start = i;
    while (i < n_visits && visits[i].block == visits[start].block) ++i;
    return i;
  };
  const auto open = [&](Size i) {
    readers_[i % 2].open(visits[i].block, queries[visits[i].query]);
  };
  if (n_visits == 0) return;
  const Word* eligible = route_.is_mask_exact ? nullptr : route_.eligible;
  open(0);
  readers_[0].fetch();
  // A run is the visits to one block. If the next run is long, all of its block is fetched, a part
  // during each visit of this run. Otherwise each of its visits fetches its own planes.
  bool is_fetched = false;
  for (Size start = 0, end = end_of_run(0); start < n_visits;) {
    const Size next_end = end_of_run(end);
    const bool fetches_next = next_end - end >= kLongRun;
    for (Size i = start; i < end; ++i) {
      if (fetches_next) segment_.items.fetch_part(visits[end].block, i - start, end - start);
      if (i + 1 < n_visits) {
        open(i + 1);
        if (!(i + 1 < end ? is_fetched : fetches_next)) readers_[(i + 1) % 2].fetch();
      }
      const Size block = visits[i].block;
      Candidates& own = found[visits[i].query];
      const Word* mask = route_.mask != nullptr ? route_.mask + block * kPlaneWords : nullptr;
      if (readers_[i % 2].compare(kernel_, own.radius, mask, distances_))
        take_hits(block, eligible, own);
    }
    is_fetched = fetches_next;
    start = end;
    end = next_end;
  }
}

// The positions ascend within a block, so no item after its k nearest can be part of the answer.
void Walk::take_hits(Size block, const Word* eligible, Candidates& found) {
  alignas(64) Word nearest[kPlaneWords];
  for (Size n_taken = 0; n_taken < found.k;) {
    const Size distance = kernel_.take_nearest(distances_, n_digits_, nearest);
    if (distance < 0 || distance > found.radius) return;
    if (distance == found.radius && found.n_within >= found.enough) return;
    if (distance < found.least_distance) continue;
    const Size n_before = n_taken;
    for_each_item(nearest, [&](Size item) {
      const Size slot = block * kBlockItems + item;
      if (eligible != nullptr && bit_at(eligible, segment_.position_of(slot)) == 0) return true;
      found.hits.push_back(hit_of(distance, slot));
      return ++n_taken < found.k;
    });
    found.count(distance, n_taken - n_before);
  }
}

Hits Walk::finish(Candidates& found) const {
  Hits hits = std::move(found.hits);
  const auto is_beaten = [&](Hit hit) { return distance_of(hit) > found.radius; };
  hits.erase(std::remove_if(hits.begin(), hits.end(), is_beaten), hits.end());
  for (Hit& hit : hits) hit = hit_of(distance_of(hit), segment_.position_of(position_of(hit)));
  indexing::keep_nearest(hits, found.k);
  return hits;
}

// Each segment finds its own k nearest, since those are what its margins were measured on.
std::vector<Answer> search(const std::vector<Route>& routes, Codes queries, Size k) {
  std::vector<Answer> answers = Walk(routes.front()).search(queries, k);
  for (auto route = routes.begin() + 1; route != routes.end(); ++route) {
    const std::vector<Answer> more = Walk(*route).search(queries, k);
    for (Size q = 0; q < queries.rows; ++q) {
      Answer& answer = answers[q];
      const Answer& further = more[q];
      if (!answer || !further) {
        answer.reset();
        continue;
      }
      answer->insert(answer->end(), further->begin(), further->end());
      indexing::keep_nearest(*answer, k);
    }
  }
  return answers;
}

}  // namespace a2lh::partitions
