#include <math.h>

#include "native.h"

typedef struct {
  const double *mass, *moment, *before;
  double *after;
  int32_t *cuts;
  int whole;
} layer;

/* The squared error of points [from, to), less their sum of squares, which no cut changes. */
static double run_cost(const layer *l, int from, int to) {
  const double mass = l->mass[to] - l->mass[from], moment = l->moment[to] - l->moment[from];
  const double centre = l->whole ? rint(moment / mass) : moment / mass;
  return centre * (centre * mass - 2 * moment);
}

/* The best last cut never moves left as the end moves right, so halving the ends halves the
 * cuts to try as well. */
static void solve(const layer *l, int first_end, int last_end, int first_cut, int last_cut) {
  if (first_end > last_end) return;
  const int end = first_end + (last_end - first_end) / 2;
  int best = first_cut;
  l->after[end] = INFINITY;
  for (int cut = first_cut; cut <= last_cut && cut < end; cut++) {
    const double cost = l->before[cut] + run_cost(l, cut, end);
    if (cost < l->after[end]) {
      l->after[end] = cost;
      best = cut;
    }
  }
  l->cuts[end] = best;
  solve(l, first_end, end - 1, first_cut, best);
  solve(l, end + 1, last_end, best, last_cut);
}

void tflpack_cluster(const double *mass, const double *moment, int count, int clusters, int whole,
                     double *costs, int32_t *cuts, int32_t *starts) {
  const size_t row = (size_t)count + 1;
  costs[0] = 0;
  for (int k = 0; k < clusters; k++) {
    const layer l = {mass, moment, costs + k % 2 * row, costs + (k + 1) % 2 * row, cuts + k * row,
                     whole};
    solve(&l, k + 1, count, k, k == 0 ? 0 : count - 1);
  }
  for (int k = clusters - 1, end = count; k >= 0; k--) end = starts[k] = cuts[k * row + end];
}
