/* Fits a model to a histogram. A model is a few piecewise linear curves on either side of a
 * centre, so one form covers a smooth bell, an exact table and a handful of lone values. */
#include "rans_model.h"

#include <math.h>
#include <string.h>

enum { TOTAL = 1 << 20, FRACTION = 8, REACH = 128, UP = 1, DOWN = 2, BOTH = 3 };
enum { FIT_ROUNDS = 4, MAX_SPIKES = 96 };
enum { NO_SPIKES, TALL_SPIKES, ONLY_SPIKES };
#define UNUSABLE 1e300
#define MAX_WEIGHT 262144.0 /* Of all squared roots. It leaves the scale ten bits. */

/* What the search varies. */
enum { GRID, RESOLUTION, MIRRORED, SPIKES, CENTRE, AXES };
/* The first gap's log2, and the segments after which it doubles. The first grid is exact. */
static const uint8_t grids[][2] = {{0, 0}, {1, 0}, {2, 0}, {3, 0}, {4, 0}, {5, 0}, {7, 0},
                                   {0, 1}, {0, 2}, {0, 4}, {0, 7}, {1, 3}, {2, 2}, {3, 3}};
static const double resolutions[] = {1, 0.6, 1.7, 3, 6, 12};
static const int choices[AXES] = {sizeof grids / 2, sizeof resolutions / sizeof(double), 2, 3, 3};

typedef struct {
  int sides, first, count; /* Its knots are first..first+count in the sketch. */
} curve;

typedef struct {
  int centre, curve_count, knot_count;
  const uint8_t *grid;
  curve curves[2 + MAX_SPIKES];
  int distances[2 * (REACH + 1) + MAX_SPIKES];
  double heights[2 * (REACH + 1) + MAX_SPIKES];
  uint32_t roots[2 * (REACH + 1) + MAX_SPIKES];
} sketch;

double tflpack_log2(double x) {
  uint64_t pattern;
  memcpy(&pattern, &x, sizeof x);
  const int exponent = (int)(pattern >> 52) - 1023;
  pattern = (pattern & 0xFFFFFFFFFFFFFu) | (uint64_t)1023 << 52;
  memcpy(&x, &pattern, sizeof x);
  const double t = (x - 1.4142135623730951) / (x + 1.4142135623730951), s = t * t;
  const double series = 1 + s * (1. / 3 + s * (1. / 5 + s * (1. / 7 + s * (1. / 9 + s / 11))));
  return exponent + 0.5 + 2.8853900817779268 * t * series;
}

static int symbol_at(const sketch *s, int side, int distance) {
  return (s->centre + (side == UP ? distance : -distance)) & 255;
}

/* Adds a curve through the counts that are not spikes, by expectation maximization. */
static void add_curve(sketch *s, int sides, const int64_t *counts, const uint8_t *is_spike) {
  double seen[REACH + 1] = {0}, shares[REACH + 1] = {0};
  int last = -1;
  for (int distance = 0; distance <= REACH; distance++) {
    for (int side = UP; side <= DOWN; side++) {
      const int symbol = symbol_at(s, side, distance);
      if (!(sides & side) || is_spike[symbol]) continue;
      seen[distance] += (double)counts[symbol];
      shares[distance] += 1;
    }
    if (seen[distance] > 0) last = distance;
  }
  if (last < 0) return;
  int *const at = s->distances + s->knot_count, count = 1;
  double *const height = s->heights + s->knot_count;
  at[0] = 0, height[0] = 1;
  for (int gap = 1 << s->grid[0]; at[count - 1] < last; count++) {
    at[count] = at[count - 1] + gap, height[count] = 1;
    if (s->grid[1] && count % s->grid[1] == 0) gap *= 2;
  }
  for (int round = 0; round < (at[count - 1] < count ? 1 : FIT_ROUNDS); round++) {
    double pull[REACH + 2] = {0}, weight[REACH + 2] = {0};
    for (int distance = 0, k = 0; distance <= REACH && distance <= at[count - 1]; distance++) {
      if (k + 1 < count && distance == at[k + 1]) k++;
      const double t = distance > at[k] ? (double)(distance - at[k]) / (at[k + 1] - at[k]) : 0;
      const double drawn = height[k] * (1 - t) + (t > 0 ? height[k + 1] * t : 0);
      const double ratio = seen[distance] > 0 ? seen[distance] / drawn : 0;
      pull[k] += (1 - t) * ratio, weight[k] += (1 - t) * shares[distance];
      pull[k + 1] += t * ratio, weight[k + 1] += t * shares[distance];
    }
    for (int k = 0; k < count; k++) height[k] *= weight[k] > 0 ? pull[k] / weight[k] : 0;
  }
  s->curves[s->curve_count++] = (curve){sides, s->knot_count, count};
  s->knot_count += count;
}

static void add_spikes(sketch *s, int mirrored, const int64_t *counts, const uint8_t *is_spike) {
  for (int distance = 0; distance <= REACH; distance++) {
    const int up = symbol_at(s, UP, distance), down = symbol_at(s, DOWN, distance);
    const int paired = up == down || (mirrored && is_spike[up] && is_spike[down]);
    for (int side = UP; side <= (paired ? UP : DOWN); side++) {
      const int symbol = symbol_at(s, side, distance);
      if (!is_spike[symbol]) continue;
      s->distances[s->knot_count] = distance;
      s->heights[s->knot_count] =
          paired ? (double)(counts[up] + counts[down]) / 2 : (double)counts[symbol];
      s->curves[s->curve_count++] = (curve){paired ? BOTH : side, s->knot_count++, 1};
    }
  }
}

/* Returns how many there are. */
static int find_spikes(const int64_t *counts, int kind, uint8_t *is_spike) {
  int found = 0;
  for (int symbol = 0; symbol < 256; symbol++) {
    const int64_t before = counts[(symbol + 255) & 255], after = counts[(symbol + 1) & 255];
    const double around = (double)(before > after ? before : after);
    const int tall = (double)counts[symbol] > 1.3 * around + 3 * sqrt(around) + 3;
    found += is_spike[symbol] = kind == ONLY_SPIKES ? counts[symbol] > 0 : kind && tall;
  }
  return found;
}

/* Draws the curves as the decoder does, in units of 2^-FRACTION slots. Returns their sum. */
static uint64_t draw(const sketch *s, uint64_t scale, uint64_t *heights) {
  memset(heights, 0, 256 * sizeof *heights);
  for (const curve *c = s->curves; c < s->curves + s->curve_count; c++) {
    uint64_t from = 0;
    for (int k = c->first; k < c->first + c->count; k++) {
      const uint64_t to = scale * s->roots[k] * s->roots[k];
      const int gap = k == c->first ? 1 : s->distances[k] - s->distances[k - 1];
      const uint64_t from_step = from / (unsigned)gap, to_step = to / (unsigned)gap;
      for (int t = 1; t <= gap && s->distances[k] - gap + t <= REACH; t++) {
        for (int side = UP; side <= DOWN; side++) {
          if (!(c->sides & side)) continue;
          heights[symbol_at(s, side, s->distances[k] - gap + t)] =
              from_step * (unsigned)(gap - t) + to_step * (unsigned)t;
        }
      }
      from = to;
    }
  }
  uint64_t sum = 0;
  for (int symbol = 0; symbol < 256; symbol++) sum += heights[symbol];
  return sum;
}

static int number_bits(uint32_t value, int order) {
  int bits = 1;
  for (; value >> order; order++, bits++) value -= 1u << order;
  return bits + order;
}

static void put(tflpack_rans_model *model, uint32_t value, int bits, int is_number) {
  model->fields[model->field_count++] =
      (tflpack_rans_field){value, (uint8_t)bits, (uint8_t)is_number};
  model->bits += is_number ? number_bits(value, bits) : bits;
}

/* A flag, and behind it `value` - `least` unless `value` is 0. */
static void put_optional(tflpack_rans_model *model, int value, int least, int bits) {
  put(model, value ? (uint32_t)(value - least) << 1 | 1 : 0, value ? bits + 1 : 1, 0);
}

static uint32_t change_at(const sketch *s, int knot) {
  const int32_t change = (int32_t)s->roots[knot] - (knot ? (int32_t)s->roots[knot - 1] : 0);
  return change < 0 ? (uint32_t)(-2 * change - 1) : (uint32_t)(2 * change);
}

static void describe(const sketch *s, uint32_t scale_field, tflpack_rans_model *model) {
  model->field_count = 0, model->bits = 0;
  put_optional(model, s->centre, 0, 8);
  put(model, (uint32_t)s->curve_count, 1, 1);
  if (s->curve_count == 0) return;
  int order = 0, fewest = 1 << 30;
  for (int tried = 0; tried < 8; tried++) {
    int bits = 0;
    for (int k = 0; k < s->knot_count; k++) bits += number_bits(change_at(s, k), tried);
    if (bits < fewest) fewest = bits, order = tried;
  }
  put(model, scale_field << 3 | (uint32_t)order, 20, 0);
  for (const curve *c = s->curves; c < s->curves + s->curve_count; c++) {
    put(model, (uint32_t)c->sides, 2, 0);
    put_optional(model, s->distances[c->first], 1, 7);
    put(model, (uint32_t)c->count - 1, 1, 1);
    if (c->count > 1) put(model, (uint32_t)(s->grid[1] << 3 | s->grid[0]), 6, 0);
    for (int k = c->first; k < c->first + c->count; k++) put(model, change_at(s, k), order, 1);
  }
}

/* Rounds the sketch, and works out the frequencies and the cost that the decoder would see. */
static void finish(sketch *s, double resolution, const int64_t *counts, tflpack_rans_model *model) {
  for (int k = 0; k < s->knot_count; k++) {
    const uint32_t root = (uint32_t)(sqrt(s->heights[k]) * resolution + 0.5);
    s->roots[k] = root ? root : s->heights[k] > 0;
  }
  /* Each frequency is rounded up, which 256 slots are set aside for. */
  uint64_t heights[256];
  uint64_t scale = ((uint64_t)(TOTAL - 256) << (FRACTION + 12)) / (draw(s, 1 << 12, heights) + 1);
  uint32_t exponent = 0;
  for (; scale >> 13 && exponent < 15; scale >>= 1) exponent++;
  scale &= (1 << 13) - 1;
  draw(s, scale << exponent, heights);
  describe(s, (uint32_t)scale << 4 | exponent, model);
  uint64_t sum = 0;
  for (int symbol = 0; symbol < 256; symbol++) {
    sum += model->frequencies[symbol] = (uint32_t)((heights[symbol] + 255) >> FRACTION);
  }
  for (int k = 0; k < s->knot_count; k++) {
    if (((scale << exponent) * s->roots[k] * s->roots[k]) >> 31) sum = TOTAL + 1;
  }
  if (sum > TOTAL) model->bits = UNUSABLE;
  model->frequencies[s->centre] += (uint32_t)(TOTAL - sum);
  for (int symbol = 0; symbol < 256; symbol++) {
    const uint32_t frequency = model->frequencies[symbol];
    if (counts[symbol] == 0) continue;
    model->bits += frequency ? (double)counts[symbol] * (20 - tflpack_log2(frequency)) : UNUSABLE;
  }
}

typedef struct {
  const int64_t *counts;
  int64_t total;
  int centres[3];
  int recipe[AXES];
  tflpack_rans_model *best;
} search;

/* Keeps the recipe, and returns 1, if it beats the best so far. */
static int try_recipe(search *from, const int *recipe) {
  uint8_t is_spike[256];
  const int spikes = find_spikes(from->counts, recipe[SPIKES], is_spike);
  if (spikes > MAX_SPIKES || (recipe[SPIKES] && !spikes)) return 0;
  sketch s;
  s.centre = from->centres[recipe[CENTRE]], s.grid = grids[recipe[GRID]];
  s.curve_count = s.knot_count = 0;
  if (from->counts[s.centre] != from->total) {
    add_curve(&s, recipe[MIRRORED] ? BOTH : UP, from->counts, is_spike);
    if (!recipe[MIRRORED]) add_curve(&s, DOWN, from->counts, is_spike);
    add_spikes(&s, recipe[MIRRORED], from->counts, is_spike);
  }
  /* A count's root is known to about a half, and better where a knot stands for many counts. */
  const double resolution = resolutions[recipe[RESOLUTION]] * sqrt(1 << s.grid[0]);
  const double finest = sqrt(MAX_WEIGHT / (double)(from->total + 1));
  tflpack_rans_model model;
  finish(&s, resolution < finest ? resolution : finest, from->counts, &model);
  if (model.bits >= from->best->bits) return 0;
  *from->best = model;
  memcpy(from->recipe, recipe, sizeof from->recipe);
  return 1;
}

static int vary(search *from, int axis) {
  int recipe[AXES], gained = 0;
  memcpy(recipe, from->recipe, sizeof recipe);
  const int present = recipe[axis];
  for (recipe[axis] = 0; recipe[axis] < choices[axis]; recipe[axis]++) {
    if (recipe[axis] != present) gained |= try_recipe(from, recipe);
  }
  return gained;
}

void tflpack_rans_fit(const int64_t counts[256], tflpack_rans_model *best) {
  search from = {counts, 0, {0, 0, 128}, {0}, best};
  int *const mode = &from.centres[1], *const median = &from.centres[2];
  for (int symbol = 0; symbol < 256; symbol++) {
    from.total += counts[symbol];
    if (counts[symbol] > counts[*mode]) *mode = symbol;
  }
  for (int64_t below = counts[*median]; 2 * below < from.total; below += counts[*median]) {
    *median = (*median + 1) & 255;
  }
  /* An exact table, which always works; lone values; a wide bell; a narrow peak. */
  static const int starts[][AXES] = {
      {0, 0, 0, NO_SPIKES, 0},   {0, 1, 0, ONLY_SPIKES, 1}, {4, 0, 1, NO_SPIKES, 0},
      {4, 0, 1, TALL_SPIKES, 0}, {8, 3, 1, NO_SPIKES, 2},   {8, 3, 1, TALL_SPIKES, 2}};
  best->bits = UNUSABLE;
  for (size_t at = 0; at < sizeof starts / sizeof *starts; at++) try_recipe(&from, starts[at]);
  for (int round = 0, gained = 1; round < 2 && gained; round++) {
    gained = 0;
    for (int axis = 0; axis < AXES; axis++) gained |= vary(&from, axis);
  }
}
