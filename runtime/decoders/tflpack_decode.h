/* Decoders for compressed tensors: freestanding C99, the same on the host and in firmware.
 *
 * Every decoder reads only the job's stream and ancillary data, and writes only its output and
 * workspace, whatever those bytes hold. Reentrant: no heap, no libc, no floats, no mutable
 * globals. Time is linear in the output size. After a failure the output holds nothing usable.
 * There is no checksum here, so a flipped bit may decode to wrong values.
 *
 * Stream, ancillary data, output and workspace must not overlap. The last three must be aligned
 * to 8 bytes, which TFLM's 16-byte buffers are. Little-endian cores only, like TFLM.
 * See docs/decoders.md. */
#ifndef TFLPACK_DECODE_H
#define TFLPACK_DECODE_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef enum {
  TFLPACK_OK = 0,
  TFLPACK_BAD_HEADER,  /* Wrong decode type, version or field. */
  TFLPACK_BAD_TENSOR,  /* An element size or channel count that the codec cannot have. */
  TFLPACK_TRUNCATED,   /* The stream ends early. */
  TFLPACK_BAD_TABLE,   /* A table is malformed, or the stream points outside it. */
  TFLPACK_BAD_STREAM,  /* The stream holds something that no encoder writes. */
  TFLPACK_NO_WORKSPACE /* The workspace is too small. */
} tflpack_status;

enum { TFLPACK_HEADER_BYTES = 16 };

typedef struct {
  const uint8_t *stream;
  size_t stream_bytes;
  const uint8_t *ancillary; /* The header, then the codec's tables. */
  size_t ancillary_bytes;
  void *output;
  size_t count;        /* Elements in the output. */
  size_t element_size; /* 1, 2, 4 or 8 bytes. */
  size_t channels;     /* The tensor's number of scales, or 1. Must divide count. */
  int channels_last;   /* Channels lie along the last axis rather than the first. */
  const int8_t *zero_points; /* One per channel, or NULL when all are 0. int8 tensors only. */
  void *workspace;           /* RAM lent for the call. The three stock codecs need none. */
  size_t workspace_bytes;
} tflpack_job;

/* Fixed-width indices into one value table per channel. */
tflpack_status tflpack_lut_decode(const tflpack_job *job);

/* Prefix codes through multi-level tables. TFLM reads the stream in whole 32-bit words, so a
 * stream whose last look-ahead falls outside a whole word is TFLPACK_TRUNCATED here too.
 * For 512 or more int8 values, it keeps a table of 512 bytes on the stack. */
tflpack_status tflpack_huffman_decode(const tflpack_job *job);

/* A bitmap of the elements that differ from their channel's zero point, and their values. */
tflpack_status tflpack_prune_decode(const tflpack_job *job);

/* Static rANS, for every element type. The workspace holds 1544 bytes, or 2692 if the stream
 * sorts columns into classes. Most damage to the coded symbols shows as TFLPACK_BAD_STREAM. */
tflpack_status tflpack_rans_decode(const tflpack_job *job);

/* rANS in fragments, each with one of 16 built-in models. Needs no workspace. */
tflpack_status tflpack_rans_fragments_decode(const tflpack_job *job);

/* Each row's columns, grouped by value. They need no workspace. tflpack_cer_layer.h computes a
 * layer on the same streams without decoding them. */
tflpack_status tflpack_cer_decode(const tflpack_job *job);
tflpack_status tflpack_cser_decode(const tflpack_job *job);

/* DeepCABAC: signed integers, or float32 multiples of a step, adaptively coded. The workspace
 * holds 232 bytes, and 8 more for each unit of the header's unary length. */
tflpack_status tflpack_cabac_decode(const tflpack_job *job);

/* The same for the payload of an NNR data unit, with no ancillary data. It opens with `lead_bits`
 * bypass bins, which go to `*lead`: none for a codebook, dq_flag for INT32, or qp and dq_flag.
 * The output is integers. `state` is dependent quantization's first, which is 0 in NNR. */
tflpack_status tflpack_cabac_payload(const tflpack_job *job, unsigned unary_length,
                                     unsigned state, unsigned lead_bits, uint32_t *lead);

/* Adaptive perceptron coding, for every element type. It takes thousands of instructions for each
 * element. The workspace holds the network and its context, as many bytes as the header says. */
tflpack_status tflpack_apc_decode(const tflpack_job *job);

#ifdef __cplusplus
}
#endif

#endif
