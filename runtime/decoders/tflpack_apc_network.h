/* apc's perceptron: two hidden layers of ReLUs, trained by gradient descent after every symbol.
 *
 * Each output is a neuron that sees the second layer and the inputs. The hidden layers run once
 * for a symbol, and only the outputs that its bins need are worked out. */
#ifndef TFLPACK_APC_NETWORK_H
#define TFLPACK_APC_NETWORK_H

#include "tflpack_apc_math.h"

enum { APC_MAX_INPUTS = 15, APC_MAX_UNITS = 32 };

typedef struct {
  size_t inputs, first, second; /* Layer sizes. `inputs` counts the constant 1, which is last. */
  apc_weight *first_weights, *second_weights, *output_weights;
  /* Q8: the second layer, the inputs, the first layer. So what a neuron sees is contiguous. */
  int16_t *activations;
  /* Q20: how much the code would shrink as each unit rose. The second layer, then the first. */
  int32_t *blame;
} apc_network;

/* Evenly spaced values within 1 / sqrt(fan_in) of zero, in a fixed shuffled order. */
TFLPACK_OUT_OF_LINE void apc_spread(apc_weight *weights, size_t units, size_t fan_in) {
  const uint32_t count = (uint32_t)(units * fan_in);
  const int32_t log_bound = 28 * APC_ONE - (apc_log((uint32_t)fan_in) >> 1);
  const uint32_t half_gap = (uint32_t)apc_exp(log_bound - apc_log(count) - 6 * APC_ONE) << 6;
  uint32_t random = count;
  for (uint32_t at = 0; at < count; at++) {
    random = random * 1664525u + 1013904223u;
    const uint32_t other = (random >> 16) * (at + 1) >> 16;
    weights[at] = weights[other];
    weights[other] = (2 * at + 1 - count) * half_gap;
  }
}

static inline void apc_run_layer(int16_t *units, size_t count, const apc_weight *weights,
                                 const int16_t *seen, size_t fan_in) {
  for (size_t unit = 0; unit < count; unit++, weights += fan_in) {
    units[unit] = (int16_t)apc_clamp(apc_dot(weights, seen, fan_in), 0, APC_LIMIT);
  }
}

static inline void apc_forward(apc_network *net) {
  int16_t *const inputs = net->activations + net->second, *const first = inputs + net->inputs;
  first[-1] = APC_ONE;
  apc_run_layer(first, net->first, net->first_weights, inputs, net->inputs);
  apc_run_layer(net->activations, net->second, net->second_weights, first - 1, net->first + 1);
}

static inline int32_t apc_output(const apc_network *net, unsigned output) {
  const size_t fan_in = net->second + net->inputs;
  return apc_dot(net->output_weights + output * fan_in, net->activations, fan_in);
}

/* `error` is Q8 and at most APC_LIMIT either way. `rate` is Q16, and the step is Q20. */
static inline int32_t apc_step(int32_t error, int32_t rate) { return (error * rate + 8) >> 4; }

static inline void apc_pass_back(int32_t *blame, const apc_weight *weights, size_t count,
                                 int16_t error) {
  for (size_t at = 0; at < count; at++) blame[at] += apc_upper(weights[at]) * error;
}

static inline void apc_train_output(apc_network *net, unsigned output, int16_t error,
                                    int32_t rate) {
  const size_t fan_in = net->second + net->inputs;
  apc_weight *const weights = net->output_weights + output * fan_in;
  apc_pass_back(net->blame, weights, net->second, error);
  apc_nudge(weights, net->activations, fan_in, apc_step(error, rate));
}

/* Takes a unit's blame as an error, which is 0 where its activation is flat. */
static inline int16_t apc_take_blame(int32_t *blame, int16_t activation) {
  const int16_t error = apc_limit((*blame + (1 << 11)) >> 12);
  *blame = 0;
  return activation > 0 && activation < APC_LIMIT ? error : 0;
}

static inline void apc_train_hidden(apc_network *net, int32_t rate) {
  const int16_t *const inputs = net->activations + net->second, *const first = inputs + net->inputs;
  int32_t *const first_blame = net->blame + net->second;
  for (size_t unit = 0; unit < net->second; unit++) {
    const int16_t error = apc_take_blame(net->blame + unit, net->activations[unit]);
    if (!error) continue;
    apc_weight *const weights = net->second_weights + unit * (net->first + 1);
    apc_pass_back(first_blame, weights + 1, net->first, error);
    apc_nudge(weights, first - 1, net->first + 1, apc_step(error, rate));
  }
  for (size_t unit = 0; unit < net->first; unit++) {
    const int16_t error = apc_take_blame(first_blame + unit, first[unit]);
    if (!error) continue;
    apc_nudge(net->first_weights + unit * net->inputs, inputs, net->inputs, apc_step(error, rate));
  }
}

#endif
