/* A decoding job as plain bytes, which tests/support/decoder_programs.py writes.
 *
 * A record is this header, the stream, the ancillary data and the zero points, with no padding.
 * Each program is built for one decoder, which -DDECODE names. */
#ifndef JOB_RECORD_H
#define JOB_RECORD_H

#include "tflpack_decode.h"

tflpack_status DECODE(const tflpack_job *job);

typedef struct {
  uint32_t stream_bytes, ancillary_bytes, zero_point_bytes; /* No zero points, or one a channel. */
  uint32_t count, element_size, channels, channels_last, workspace_bytes;
} job_record;

static inline void job_from_record(tflpack_job *job, const job_record *record) {
  job->stream_bytes = record->stream_bytes;
  job->ancillary_bytes = record->ancillary_bytes;
  job->count = record->count;
  job->element_size = record->element_size;
  job->channels = record->channels;
  job->channels_last = record->channels_last != 0;
  job->workspace_bytes = record->workspace_bytes;
}

#endif
