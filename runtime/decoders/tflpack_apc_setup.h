/* From a header and the opening of a stream to a model that is ready to code. The host's encoder
 * sets itself up from the same bytes. */
#ifndef TFLPACK_APC_SETUP_H
#define TFLPACK_APC_SETUP_H

#include "tflpack_apc_model.h"
#include "tflpack_rans_values.h"

enum { APC_ADAPTIVE, APC_PRETRAINED, APC_COUNTS };
enum { APC_MAX_COUNTED_INPUTS = 8 };

/* How symbols become elements. */
typedef struct {
  unsigned form, centre;
} apc_values;

static inline tflpack_status apc_read_opening(bit_reader *in, size_t count, apc_layout *layout,
                                              apc_values *values) {
  values->form = read_bits(in, 2);
  layout->transposed = (int)read_bits(in, 1);
  layout->rows_peak = (int)read_bits(in, 1);
  layout->rate = (int)read_bits(in, 3);
  layout->fit = (int)read_bits(in, 3);
  layout->peak = (int)read_bits(in, 7) + 1;
  const unsigned width = read_bits(in, 5);
  if (width > 20) return TFLPACK_BAD_STREAM;
  const unsigned kernel_bits = read_bits(in, 1) ? width : 0, centre_bits = 8 * read_bits(in, 1);
  layout->columns = read_bits(in, width) + 1;
  layout->tap = read_bits(in, kernel_bits);
  layout->line = read_bits(in, kernel_bits);
  values->centre = read_bits(in, centre_bits);
  read_bytes(in, 0);
  if (in->status) return in->status;
  if (layout->columns > APC_MAX_COLUMNS) return TFLPACK_BAD_STREAM;
  layout->rows = tflpack_quotient(count, layout->columns);
  return layout->rows ? TFLPACK_OK : TFLPACK_BAD_TENSOR;
}

static inline void apc_start_network(apc_network *net) {
  apc_spread(net->first_weights, net->first, net->inputs);
  apc_spread(net->second_weights, net->second, net->first + 1);
  /* A unit of the second layer that started below zero would stay there for good. */
  for (size_t unit = 0; unit < net->second; unit++) {
    net->second_weights[unit * (net->first + 1)] += APC_HALF_WEIGHT;
  }
  /* The outputs stay at zero, so the first symbols get the plain distribution. */
}

/* Leaves `in` at the first coded byte. The workspace opens with all that is learned: the mean's
 * weights, then the network's weights or the counts. */
static inline tflpack_status apc_set_up(apc_model *model, const tflpack_job *job, bit_reader *in,
                                        apc_values *values) {
  apc_context *const context = &model->context;
  apc_network *const net = &model->net;
  if (!tflpack_has_header(job, TFLPACK_TYPE_APC)) return TFLPACK_BAD_HEADER;
  const unsigned mode = job->ancillary[5], inputs = job->ancillary[6];
  const int counts = mode == APC_COUNTS;
  net->inputs = inputs + 1;
  net->first = job->ancillary[7];
  net->second = job->ancillary[8];
  context->filters = 4u * job->ancillary[9];
  if (counts ? inputs > APC_MAX_COUNTED_INPUTS || net->first || net->second
             : mode > APC_PRETRAINED || inputs > APC_MAX_INPUTS ||
                   net->first - 1 >= APC_MAX_UNITS || net->second - 1 >= APC_MAX_UNITS) {
    return TFLPACK_BAD_HEADER;
  }
  const size_t second_at = net->first * net->inputs;
  const size_t outputs_at = second_at + net->second * (net->first + 1);
  const size_t weights = outputs_at + APC_OUTPUTS * (net->second + net->inputs);
  const size_t words = APC_NEIGHBOURS + (counts ? (size_t)APC_BINS << inputs : weights);
  const size_t stored = mode == APC_PRETRAINED ? words : 0;
  if (job->ancillary_bytes < TFLPACK_HEADER_BYTES + 2 * stored) return TFLPACK_BAD_TABLE;
  const size_t units = net->first + net->second;
  const size_t needed = 4 * words + 6 * (units + context->filters) + 2 * (APC_MAX_INPUTS + 1);
  if (job->workspace_bytes < needed) return TFLPACK_NO_WORKSPACE;
  const tflpack_status status = apc_read_opening(in, job->count, &context->layout, values);
  if (status) return status;

  apc_weight *const learned = (apc_weight *)job->workspace;
  model->mean_weights = learned;
  model->counts = counts ? learned + APC_NEIGHBOURS : NULL;
  net->first_weights = learned + APC_NEIGHBOURS;
  net->second_weights = net->first_weights + second_at;
  net->output_weights = net->first_weights + outputs_at;
  net->blame = (int32_t *)learned + words;
  context->mix = learned + words + units;
  context->taps = (int16_t *)(context->mix + context->filters);
  net->activations = context->taps + context->filters;
  context->level = context->layout.peak << 10;
  context->quick = context->slow = 1 << 12;
  apc_clear(learned, words + units);
  learned[APC_FITTED] = APC_HALF_WEIGHT;
  if (mode == APC_ADAPTIVE) apc_start_network(net);
  const uint8_t *half = job->ancillary + TFLPACK_HEADER_BYTES;
  for (size_t at = 0; at < stored; at++, half += 2) {
    learned[at] = (uint32_t)half[1] << 24 | (uint32_t)half[0] << 16;
  }
  return TFLPACK_OK;
}

#endif
