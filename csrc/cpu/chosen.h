// The kernels for the log-probs at chosen ids. They touch only K logits of a row, so one portable build serves.
#pragma once

#include "../chosen.h"
#include "formats.h"

namespace tepo {
namespace {

template <class T>
void pick_row(const Rows& rows, const Chosen& chosen, int64_t* labels, int64_t row) {
  const T* logits = row_start<T>(rows.logits, row, rows.length);
  const int64_t first = row * chosen.count;
  for (int64_t entry = first; entry < first + chosen.count; entry++)  // each is a miss of its own in the cache
    if (const int64_t column = chosen_column(rows, chosen, entry); column >= 0) __builtin_prefetch(logits + column);

  Anchor anchor;
  for (int64_t entry = first; entry < first + chosen.count; entry++) {
    const int64_t column = chosen_column(rows, chosen, entry);
    chosen.logits[entry] = column < 0 ? -INFINITY : load_some(logits + column, 1).a[0];
    if (column >= 0) anchor.consider(chosen.logits[entry], entry - first);
  }
  if (anchor.exists()) labels[row] = chosen_column(rows, chosen, first + anchor.place);
}

template <class T>
void chosen_gradient_row(const Rows& rows, const Chosen& chosen, const ChosenGradient& grad, int64_t row) {
  T* out = row_start<T>(grad.out, row, rows.length);
  for (int64_t entry = row * chosen.count; entry < (row + 1) * chosen.count; entry++) {
    const int64_t column = chosen_column(rows, chosen, entry);
    if (column < 0) continue;
    const Vec value = splat(plain_nan(gradient_at(chosen, grad, row, entry, rows.temperature, rows.softcap)));
    store_some(out + column, {value, value}, 1);
  }
}

}  // namespace
}  // namespace tepo
