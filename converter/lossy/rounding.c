#include "native.h"

typedef struct {
  const float *target, *levels, *prices;
  size_t columns, level_count;
} row_task;

/* Returns the level with the least curvature * (wanted - level)^2 + price. */
static size_t cheapest(const row_task *r, float wanted, float curvature) {
  const float *levels = r->levels;
  size_t low = 0, high = r->level_count - 1;
  while (low < high) {
    const size_t middle = (low + high) / 2;
    if (levels[middle] < wanted) low = middle + 1; else high = middle;
  }
  size_t best = low;
  float least = curvature * (wanted - levels[low]) * (wanted - levels[low]) + r->prices[low];
  /* Prices are not negative, so each direction ends where the error alone is too much. */
  for (int step = -1; step <= 1; step += 2) {
    for (size_t at = low + step; at < r->level_count; at += step) {
      const float error = curvature * (wanted - levels[at]) * (wanted - levels[at]);
      if (error >= least) break;
      if (error + r->prices[at] < least) {
        least = error + r->prices[at];
        best = at;
      }
    }
  }
  return best;
}

static void add_scaled(float *restrict sum, const float *restrict row, float factor, size_t count) {
  for (size_t at = 0; at < count; at++) sum[at] += factor * row[at];
}

/* From the last column to the first, each making up for the errors of those before it. */
static void round_with_feedback(const row_task *r, const float *factor, float *owed,
                                uint8_t *choice) {
  const float *target = r->target, *levels = r->levels;
  for (size_t j = 0; j < r->columns; j++) owed[j] = 0;
  for (size_t j = r->columns; j-- > 0;) {
    const float *row = factor + j * r->columns;
    choice[j] = (uint8_t)cheapest(r, target[j] + owed[j] / row[j], row[j] * row[j]);
    add_scaled(owed, row, target[j] - levels[choice[j]], j);
  }
}

/* Coordinate descent: each weight in turn takes the level that is best given all the others. */
static void refine(const row_task *r, const float *hessian, int sweeps, float *pull,
                   uint8_t *choice) {
  const float *target = r->target, *levels = r->levels;
  const size_t n = r->columns;
  for (size_t j = 0; j < n; j++) pull[j] = 0;
  for (size_t j = 0; j < n; j++) {
    add_scaled(pull, hessian + j * n, target[j] - levels[choice[j]], n);
  }
  for (int sweep = 0; sweep < sweeps; sweep++) {
    for (size_t j = 0; j < n; j++) {
      const float *row = hessian + j * n, old = levels[choice[j]];
      choice[j] = (uint8_t)cheapest(r, old + pull[j] / row[j], row[j]);
      if (levels[choice[j]] != old) add_scaled(pull, row, old - levels[choice[j]], n);
    }
  }
}

void tflpack_round_rows(const float *targets, const float *levels, const float *prices,
                        const float *hessian, const float *factor, size_t rows, size_t columns,
                        size_t level_count, int sweeps, float *scratch, uint8_t *choices) {
  for (size_t at = 0; at < rows; at++) {
    const row_task r = {targets + at * columns, levels + at * level_count,
                        prices + at * level_count, columns, level_count};
    uint8_t *choice = choices + at * columns;
    if (hessian) {
      round_with_feedback(&r, factor, scratch, choice);
      if (sweeps) refine(&r, hessian, sweeps, scratch, choice);
    } else {
      for (size_t j = 0; j < columns; j++) choice[j] = (uint8_t)cheapest(&r, r.target[j], 1);
    }
  }
}
