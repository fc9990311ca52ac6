/* rANS in fragments, each with one of 16 built-in models. The format is in
 * docs/formats/rans.md. It needs no workspace: a model is nine ranges, worked out on the stack. */
#include "tflpack_rans_values.h"

enum { PRECISION = 16, MAX_WIDTH = 8, EXTRA_LENGTH = 0x40, FLUSH = 0x80 };
#define TOTAL (1u << PRECISION)

/* Band 0 is the symbol 0, and band b the symbols of b bits. Those of a band are equally likely. */
typedef struct {
  uint32_t start, frequency, first_symbol, low_bits;
} band;

/* Symbols are geometric with this ratio, over 65536. The tail past the width is spread evenly. */
static const uint32_t ratios[16] = {65536, 64700, 64200, 63500, 62500, 61000, 58800, 55700,
                                    51500, 45500, 38000, 28500, 18000, 8500,  2500,  300};

static void make_bands(band *bands, unsigned width, unsigned model) {
  uint32_t tail = ratios[model];
  for (unsigned b = 1; b <= width; b++) {
    const uint32_t beyond = tail == TOTAL ? TOTAL : tail * tail >> PRECISION;
    bands[b].frequency = (tail - beyond) >> (b - 1);
    tail = beyond;
  }
  uint32_t start = TOTAL;
  for (unsigned b = width; b; b--) {
    bands[b].frequency += tail >> width;
    if (bands[b].frequency == 0) bands[b].frequency = 1;
    bands[b].start = start -= bands[b].frequency << (b - 1);
    bands[b].first_symbol = 1u << (b - 1);
    bands[b].low_bits = b - 1;
  }
  bands[0].frequency = start;
  bands[0].start = bands[0].first_symbol = bands[0].low_bits = 0;
  bands[width + 1].start = TOTAL;
}

/* Returns the state, after it has taken in bytes up to `end`. */
static inline uint32_t refill(uint32_t x, const uint8_t **next, const uint8_t *end) {
  while (x < RANS_LOW && *next != end) x = x << 8 | *(*next)++;
  return x;
}

tflpack_status tflpack_rans_fragments_decode(const tflpack_job *job) {
  if (!tflpack_has_header(job, TFLPACK_TYPE_RANS_FRAGMENTS)) return TFLPACK_BAD_HEADER;
  if (tflpack_element_shift(job) < 0) return TFLPACK_BAD_TENSOR;
  if (job->count == 0) return TFLPACK_OK;
  bit_reader in = {job->stream, job->stream + job->stream_bytes, 0, 0, TFLPACK_OK};
  const unsigned form = read_bits(&in, 2), folded = form != FORM_PALETTE;
  const unsigned default_width = read_bits(&in, 3) + 1;
  const size_t length = read_bits(&in, 11) + 1;
  uint8_t *out = symbols_of(job);
  uint32_t x = 0;
  for (size_t left = job->count; left;) {
    const unsigned mode = read_bits(&in, 8), adjustment = mode >> 4 & 3;
    const size_t bytes = read_bits(&in, mode & EXTRA_LENGTH ? 16 : 8);
    const uint8_t *next = read_bytes(&in, bytes), *const end = in.next;
    if (in.status) return in.status;
    if (adjustment > default_width || (mode & FLUSH && x != 0)) return TFLPACK_BAD_STREAM;
    band bands[MAX_WIDTH + 2];
    make_bands(bands, default_width - adjustment, mode & 15);
    if (mode & FLUSH) x = refill(0, &next, end);
    const size_t count = left < length ? left : length;
    left -= count;
    for (const uint8_t *const stop = out + count; out != stop; out++) {
      uint32_t slot = x & (TOTAL - 1);
      const band *found = bands;
      while (slot >= found[1].start) found++;
      /* A band's symbols take its slots in turn, which spares a division. */
      slot -= found->start;
      const uint32_t turn = slot >> found->low_bits;
      const uint32_t symbol = found->first_symbol + slot - (turn << found->low_bits);
      *out = (uint8_t)(symbol >> folded ^ (0 - (symbol & folded)));
      x = refill(found->frequency * (x >> PRECISION) + turn, &next, end);
    }
    if (next != end) return TFLPACK_BAD_STREAM;
  }
  const tflpack_status status = widen_symbols(job, &in, form);
  return status == TFLPACK_OK && (x != 0 || in.next != in.end) ? TFLPACK_BAD_STREAM : status;
}
