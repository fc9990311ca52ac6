/* Static rANS. The format is in docs/formats/rans.md.
 *
 * Rows and columns fall into classes, and each pair of classes has its own model. The pairs are
 * decoded one after another, so RAM holds one table however many models there are. */
#include "tflpack_rans_values.h"

enum { PRECISION = 20, GUESS_BITS = 9, HEIGHT_FRACTION = 8, MAX_DISTANCE = 128 };
#define TOTAL (1u << PRECISION)

typedef struct {
  uint8_t guess[1 << GUESS_BITS]; /* By a slot's top bits: the first symbol that it can be. */
  uint32_t start[257];            /* Each symbol's first slot. */
  uint16_t columns[];             /* Those of the class being decoded. */
} workspace;

typedef struct {
  uint32_t state, other;       /* They take turns. */
  const uint8_t *next, *first; /* Bytes are read from the end of the stream down. */
  uint32_t low; /* RANS_LOW. As a constant, Xtensa compilers would load it at each use. */
} coder;

typedef struct {
  const uint8_t *map;
  unsigned count, bits;
} classes;

TFLPACK_OUT_OF_LINE uint32_t read_change(bit_reader *in, unsigned order) {
  const uint32_t folded = read_number(in, order);
  return folded >> 1 ^ (0 - (folded & 1));
}

/* Draws a model's curves into `frequency`, and returns its centre. Arithmetic may wrap on bad
 * input; the caller checks the sum. */
static inline unsigned read_curves(bit_reader *in, uint32_t *frequency) {
  const unsigned centre = read_bits(in, 1) ? read_bits(in, 8) : 0;
  uint32_t curves = read_number(in, 1), root = 0;
  if (curves == 0) return centre;
  const uint32_t fields = read_bits(in, 20);
  const uint32_t scale = fields >> 7 << (fields >> 3 & 15);
  const unsigned order = fields & 7;
  for (; curves && !in->status; curves--) {
    const unsigned sides = read_bits(in, 2);
    uint32_t distance = read_bits(in, 1) ? read_bits(in, 7) + 1 : 0;
    uint32_t segments = read_number(in, 1);
    const unsigned grid = segments ? read_bits(in, 6) : 0;
    unsigned gap_bits = grid & 7, until_wider = grid >> 3;
    /* The first knot is drawn as the end of a segment of one step. */
    unsigned shift = 0;
    uint32_t from = 0;
    for (;;) {
      root += read_change(in, order);
      const uint32_t to = root * root * scale, slope = (to >> shift) - (from >> shift);
      uint32_t height = (from >> shift << shift) + (1u << HEIGHT_FRACTION) - 1;
      uint32_t stop = distance + (1u << shift);
      if (stop > MAX_DISTANCE) stop = MAX_DISTANCE + 1;
      if (distance == stop) in->status = TFLPACK_BAD_TABLE;
      for (; distance != stop; distance++) {
        height += slope;
        if (sides & 1) frequency[(centre + distance) & 255] = height >> HEIGHT_FRACTION;
        if (sides & 2) frequency[(centre - distance) & 255] = height >> HEIGHT_FRACTION;
      }
      if (segments-- == 0 || in->status) break;
      from = to;
      shift = gap_bits;
      if (--until_wider == 0) gap_bits++, until_wider = grid >> 3;
    }
  }
  return centre;
}

TFLPACK_OUT_OF_LINE void read_model(bit_reader *in, workspace *table) {
  uint32_t *const frequency = table->start + 1;
  /* Volatile, or the compiler would call memset. */
  for (volatile uint32_t *at = table->start; at != frequency + 256; at++) *at = 0;
  const unsigned centre = read_curves(in, frequency);
  uint32_t sum = 0; /* Of 256 numbers below 2^24. */
  for (unsigned symbol = 0; symbol < 256; symbol++) sum += frequency[symbol];
  if (sum > TOTAL) {
    in->status = TFLPACK_BAD_TABLE;
    return;
  }
  frequency[centre] += TOTAL - sum;
  uint8_t *guess = table->guess;
  uint32_t slot = sum = 0;
  for (unsigned symbol = 0; symbol < 256; symbol++) {
    frequency[symbol] = sum += frequency[symbol];
    for (; slot < sum; slot += TOTAL >> GUESS_BITS) *(volatile uint8_t *)guess++ = (uint8_t)symbol;
  }
}

/* Both arrays are reached from one pointer, which spares a register. */
#define START (offsetof(workspace, start) / sizeof(uint32_t))

/* Decodes one symbol from `x` into `to`. A macro, so that everything stays in registers. */
#define TAKE_SYMBOL(x, to)                                               \
  do {                                                                   \
    const uint32_t slot = x & mask;                                      \
    uint8_t symbol = table->guess[slot >> (PRECISION - GUESS_BITS)];     \
    const uint32_t *range = (const uint32_t *)table + symbol;            \
    uint32_t above = range[START + 1];                                   \
    if (TFLPACK_RARELY(slot >= above)) {                                 \
      do symbol++, above = (++range)[START + 1];                         \
      while (slot >= above);                                             \
    }                                                                    \
    x = (above - range[START]) * (x >> PRECISION) + slot - range[START]; \
    to = symbol;                                                         \
    if (x < low) {                                                       \
      do {                                                               \
        if (TFLPACK_RARELY(next == first)) return 0;                     \
        x = x << 8 | *--next;                                            \
      } while (x < low);                                                 \
    }                                                                    \
  } while (0)

/* Decodes an even number of adjacent symbols, at least 2. Returns 0 if the stream ends. */
TFLPACK_OUT_OF_LINE int decode_pairs(coder *c, const workspace *table, uint8_t *out, size_t count) {
  const uint32_t low = c->low, mask = (low >> (RANS_LOW_BITS - PRECISION)) - 1;
  uint32_t x = c->state, y = c->other;
  const uint8_t *next = c->next, *const first = c->first, *const end = out + count;
  do {
    TAKE_SYMBOL(x, out[0]);
    TAKE_SYMBOL(y, out[1]);
  } while ((out += 2) != end);
  c->state = x, c->other = y, c->next = next;
  return 1;
}

/* The same for the workspace's first `count` columns of a row, at least 1. */
TFLPACK_OUT_OF_LINE int decode_columns(coder *c, const workspace *table, uint8_t *row,
                                       size_t count) {
  const uint32_t low = c->low, mask = (low >> (RANS_LOW_BITS - PRECISION)) - 1;
  uint32_t x = c->state, y = c->other;
  const uint8_t *next = c->next, *const first = c->first;
  const uint16_t *column = table->columns, *const end = column + count;
  do {
    uint32_t mine = x;
    TAKE_SYMBOL(mine, row[*column]);
    x = y, y = mine;
  } while (++column != end);
  c->state = x, c->other = y, c->next = next;
  return 1;
}

TFLPACK_OUT_OF_LINE void read_map(bit_reader *in, classes *of, size_t lines) {
  of->bits = of->count > 4 ? 4 : of->count > 2 ? 2 : of->count - 1;
  of->map = read_bytes(in, (lines * of->bits + 7) >> 3);
}

TFLPACK_OUT_OF_LINE unsigned class_of(const classes *of, size_t line) {
  const size_t at = line * of->bits;
  return of->bits ? of->map[at >> 3] >> (at & 7) & ((1u << of->bits) - 1) : 0;
}

static inline tflpack_status decode_symbols(const tflpack_job *job, bit_reader *in, coder *c) {
  workspace *const table = job->workspace;
  classes by_row, by_column;
  size_t rows = 1, width = job->count;
  by_row.count = read_bits(in, 3) + 1;
  by_column.count = read_bits(in, 3) + 1;
  if (by_row.count + by_column.count > 2) {
    width = read_bits(in, 16);
    rows = tflpack_quotient(job->count, width);
    if (rows == 0 || rows >> 28) return TFLPACK_BAD_TENSOR;
  }
  read_map(in, &by_row, rows);
  read_map(in, &by_column, width);
  if (in->status) return in->status;
  const size_t listed = by_column.bits ? width : 1;
  if (job->workspace_bytes < sizeof(workspace) + 2 * listed) return TFLPACK_NO_WORKSPACE;

  size_t left = job->count;
  for (unsigned column_class = 0; column_class < by_column.count; column_class++) {
    /* Without column classes, whole pairs need no list, and it holds just an odd last column. */
    const size_t paired = by_column.bits ? 0 : width & ~(size_t)1;
    size_t count = 0;
    for (size_t at = 0; at < width - paired; at++) {
      if (class_of(&by_column, at) == column_class) table->columns[count++] = (uint16_t)at;
    }
    for (unsigned row_class = 0; row_class < by_row.count; row_class++) {
      read_model(in, table);
      if (in->status) return in->status;
      uint8_t *row = symbols_of(job);
      for (size_t at = 0; at < rows; at++, row += width) {
        if (class_of(&by_row, at) != row_class) continue;
        if (paired && !decode_pairs(c, table, row, paired)) return TFLPACK_TRUNCATED;
        if (count && !decode_columns(c, table, row + paired, count)) return TFLPACK_TRUNCATED;
        left -= paired + count;
      }
    }
  }
  return left ? TFLPACK_BAD_TABLE : TFLPACK_OK;
}

tflpack_status tflpack_rans_decode(const tflpack_job *job) {
  if (!tflpack_has_header(job, TFLPACK_TYPE_RANS)) return TFLPACK_BAD_HEADER;
  if (tflpack_element_shift(job) < 0) return TFLPACK_BAD_TENSOR;
  if (job->count == 0) return TFLPACK_OK;
  if (job->stream_bytes < 8) return TFLPACK_TRUNCATED;
  coder c = {0, 0, job->stream + job->stream_bytes, job->stream, RANS_LOW};
  for (int at = 0; at < 8; at++) {
    c.state = c.state << 8 | c.other >> 24;
    c.other = c.other << 8 | *--c.next;
  }
  bit_reader in = {job->stream, c.next, 0, 0, TFLPACK_OK};
  const unsigned form = read_bits(&in, 2);
  tflpack_status status = decode_symbols(job, &in, &c);
  if (status == TFLPACK_OK) status = widen_symbols(job, &in, form);
  if (status != TFLPACK_OK) return status;
  /* The two readers meet, and the states are back where the encoder began. */
  const int whole = in.next == c.next && c.state == RANS_LOW && c.other == RANS_LOW;
  return whole ? TFLPACK_OK : TFLPACK_BAD_STREAM;
}
