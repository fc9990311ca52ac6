#include "tflpack_cabac_float.h"
#include "tflpack_cabac_model.h"
#include "tflpack_internal.h"

typedef struct {
  const uint8_t *stream;
  size_t stream_bytes;
  size_t taken; /* Counts on past the end, where zeros are read. */
  uint32_t range;
  uint32_t value; /* The draft's offset, followed by `spare` bits that were read ahead. */
  int spare;
} cabac_reader;

static inline uint32_t next_byte(cabac_reader *reader) {
  const size_t at = reader->taken++;
  return at < reader->stream_bytes ? reader->stream[at] : 0;
}

/* Counts 1 bins up to the first 0, or to `limit`, each in the context `stride` after the last.
 * Every context-coded element is such a run, so the engine is here once and stays in registers. */
static unsigned read_run(cabac_reader *reader, cabac_context *context, unsigned stride,
                         unsigned limit) {
  uint32_t range = reader->range, value = reader->value;
  int spare = reader->spare;
  unsigned ones = 0;
  for (;; context += stride) {
    const int odds = cabac_odds(context);
    const uint32_t unlikely = cabac_unlikely_range(cabac_certainty(odds), range);
    unsigned bin = odds >= 0;
    range -= unlikely;
    if (value >= range << spare) {
      value -= range << spare;
      range = unlikely;
      bin ^= 1;
    }
    for (; range < CABAC_MIN_RANGE; range <<= 1) spare--;
    if (spare < 0) {
      value = value << 8 | next_byte(reader);
      spare += 8;
    }
    cabac_learn(context, bin);
    if (!bin || ++ones == limit) break;
  }
  reader->range = range;
  reader->value = value;
  reader->spare = spare;
  return ones;
}

static uint32_t read_bypass(cabac_reader *reader, unsigned count) {
  uint32_t bits = 0, value = reader->value;
  int spare = reader->spare;
  while (count--) {
    if (--spare < 0) {
      value = value << 8 | next_byte(reader);
      spare += 8;
    }
    bits <<= 1;
    if (value >= reader->range << spare) {
      value -= reader->range << spare;
      bits |= 1;
    }
  }
  reader->value = value;
  reader->spare = spare;
  return bits;
}

/* The terminating bin is 1, the last bit that it took is 1, and only padding follows. */
static int ends_here(const cabac_reader *reader) {
  return reader->taken == reader->stream_bytes &&
         reader->value >= (reader->range - 2) << reader->spare &&
         (reader->stream[reader->taken - 1] & ((2u << reader->spare) - 1)) == 1u << reader->spare;
}

tflpack_status tflpack_cabac_payload(const tflpack_job *job, unsigned unary_length,
                                     unsigned state, unsigned lead_bits, uint32_t *lead) {
  const int shift = tflpack_element_shift(job);
  if (unary_length == 0 || unary_length > CABAC_MAX_UNARY) return TFLPACK_BAD_HEADER;
  if (state >= CABAC_STATES) return TFLPACK_BAD_HEADER;
  if (shift < 0) return TFLPACK_BAD_TENSOR;
  const unsigned context_count = CABAC_GREATER + 2 * unary_length;
  if (job->workspace_bytes < context_count * sizeof(cabac_context)) return TFLPACK_NO_WORKSPACE;
  cabac_context *const contexts = (cabac_context *)job->workspace;
  for (unsigned at = 0; at < context_count; at++) {
    /* Volatile, or compilers turn the loop into a call to memset. */
    volatile cabac_context *const context = contexts + at;
    context->fast = 0;
    context->slow = 0;
  }

  if (job->stream_bytes < 2) return TFLPACK_TRUNCATED;
  const uint32_t first = (uint32_t)job->stream[0] << 8 | job->stream[1];
  cabac_reader reader = {job->stream, job->stream_bytes, 2, CABAC_FULL_RANGE, first, 16 - 9};
  if (reader.value >= reader.range << reader.spare) return TFLPACK_BAD_STREAM;
  *lead = read_bypass(&reader, lead_bits);
  const unsigned dependent = *lead & 1;
  const uint32_t largest = shift == 0 ? INT8_MAX : shift == 1 ? INT16_MAX : INT32_MAX;

  unsigned neighbour = 0;
  for (size_t at = 0; at < job->count && reader.taken <= reader.stream_bytes; at++) {
    uint32_t magnitude = 0;
    unsigned negative = 0;
    if (read_run(&reader, contexts + CABAC_SIGNIFICANCE + 3 * state + neighbour, 0, 1)) {
      negative = read_run(&reader, contexts + CABAC_SIGN + neighbour, 0, 1);
      magnitude = 1 + read_run(&reader, contexts + CABAC_GREATER + negative, 2, unary_length);
      if (magnitude > unary_length) {
        const unsigned width = read_run(&reader, contexts + CABAC_ESCAPE, 1, CABAC_ESCAPE_FLAGS);
        if (width == CABAC_ESCAPE_FLAGS) return TFLPACK_BAD_STREAM;
        magnitude += ((uint32_t)1 << width) - 1 + read_bypass(&reader, width);
      }
    }
    neighbour = (magnitude != 0) + negative;
    if (dependent) {
      const uint32_t level = magnitude;
      if (level >> 31) return TFLPACK_BAD_STREAM;
      if (level) magnitude = 2 * level - (state & 1);
      state = cabac_next_state(state, level);
    }
    if (magnitude > largest + negative) return TFLPACK_BAD_STREAM;
    const uint32_t bits = negative ? 0 - magnitude : magnitude;
    switch (shift) {
      case 0: ((uint8_t *)job->output)[at] = (uint8_t)bits; break;
      case 1: ((uint16_t *)job->output)[at] = (uint16_t)bits; break;
      case 2: ((uint32_t *)job->output)[at] = bits; break;
      default: ((uint64_t *)job->output)[at] = (uint64_t)(0u - negative) << 32 | bits; break;
    }
  }
  if (reader.taken > reader.stream_bytes) return TFLPACK_TRUNCATED;
  return ends_here(&reader) ? TFLPACK_OK : TFLPACK_BAD_STREAM;
}

tflpack_status tflpack_cabac_decode(const tflpack_job *job) {
  uint32_t lead;
  if (!tflpack_has_header(job, TFLPACK_TYPE_CABAC)) return TFLPACK_BAD_HEADER;
  const unsigned qp_bits = job->ancillary[6], density = qp_bits - CABAC_QP_BITS;
  if (qp_bits && density > CABAC_MAX_DENSITY) return TFLPACK_BAD_HEADER;
  if (qp_bits && job->element_size != sizeof(uint32_t)) return TFLPACK_BAD_TENSOR;
  const tflpack_status status =
      tflpack_cabac_payload(job, job->ancillary[5], job->ancillary[7], qp_bits + 1, &lead);
  if (status != TFLPACK_OK || !qp_bits) return status;
  return cabac_scale((uint32_t *)job->output, job->count, lead >> 1, density);
}
