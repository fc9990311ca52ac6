#include <math.h>

#include "../../runtime/decoders/tflpack_cabac_model.h"
#include "native.h"

/* Returns the multiple nearest to `magnitude` whose coded level has the given parity. An even
 * state's levels stand for 0, 2, 4, 6, ... and an odd state's for 0, 1, 3, 5, ... */
static inline double nearest(double magnitude, unsigned odd_state, unsigned parity) {
  const double first = 2.0 * parity - odd_state;
  if (first < 0 && magnitude <= 1.5) return 0;
  return first + 4 * floor((magnitude - first) / 4 + 0.5);
}

void tflpack_trellis(const double *targets, size_t count, uint8_t *parities, int32_t *steps) {
  /* Each parity permutes the states, so a state and a parity tell the state before. */
  unsigned before[CABAC_STATES][2];
  double errors[CABAC_STATES];
  for (unsigned state = 0; state < CABAC_STATES; state++) {
    before[cabac_next_state(state, 0)][0] = before[cabac_next_state(state, 1)][1] = state;
    errors[state] = state ? INFINITY : 0;
  }
  for (size_t at = 0; at < count; at++) {
    const double magnitude = fabs(targets[at]);
    double added[2][2], reached[CABAC_STATES];
    for (unsigned choice = 0; choice < 4; choice++) {
      const double miss = magnitude - nearest(magnitude, choice >> 1, choice & 1);
      added[choice >> 1][choice & 1] = miss * miss;
    }
    unsigned chosen = 0;
    for (unsigned state = 0; state < CABAC_STATES; state++) {
      const unsigned *from = before[state];
      const double by_even = errors[from[0]] + added[from[0] & 1][0];
      const double by_odd = errors[from[1]] + added[from[1] & 1][1];
      reached[state] = by_odd < by_even ? by_odd : by_even;
      chosen |= (unsigned)(by_odd < by_even) << state;
    }
    for (unsigned state = 0; state < CABAC_STATES; state++) errors[state] = reached[state];
    parities[at] = (uint8_t)chosen;
  }
  unsigned state = 0;
  for (unsigned other = 1; other < CABAC_STATES; other++) {
    if (errors[other] < errors[state]) state = other;
  }
  for (size_t at = count; at--;) {
    const unsigned parity = parities[at] >> state & 1;
    state = before[state][parity];
    steps[at] = (int32_t)copysign(nearest(fabs(targets[at]), state & 1, parity), targets[at]);
  }
}
