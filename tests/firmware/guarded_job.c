/* With -fsanitize=fuzzer, this file and a decoder are a whole libFuzzer target. */
#include "guarded_job.h"

#include <stdlib.h>
#include <string.h>

enum { MAX_COUNT = 1 << 20, MAX_ELEMENT_SIZE = 16, MAX_WORKSPACE = 1 << 20 };

/* An empty block points past an allocation, as ASan lets one byte of malloc(0) be read. */
static uint8_t *block(size_t size) { return (uint8_t *)malloc(size ? size : 8) + (size ? 0 : 8); }

static void release(const void *start, size_t size) { free((uint8_t *)start - (size ? 0 : 8)); }

/* Copies up to `*size` of the bytes that are left. */
static uint8_t *take(const uint8_t **next, const uint8_t *end, size_t *size) {
  if (*size > (size_t)(end - *next)) *size = (size_t)(end - *next);
  *next += *size;
  return memcpy(block(*size), *next - *size, *size);
}

int run_guarded(const uint8_t *data, size_t size, FILE *sink) {
  job_record record;
  if (size < sizeof record) return NOT_A_JOB;
  memcpy(&record, data, sizeof record);
  if (record.count > MAX_COUNT || record.element_size > MAX_ELEMENT_SIZE ||
      record.workspace_bytes > MAX_WORKSPACE) {
    return NOT_A_JOB;
  }
  tflpack_job job;
  job_from_record(&job, &record);
  const uint8_t *next = data + sizeof record, *const end = data + size;
  size_t zero_point_bytes = record.zero_point_bytes;
  const size_t output_bytes = job.count * job.element_size;
  job.stream = take(&next, end, &job.stream_bytes);
  job.ancillary = take(&next, end, &job.ancillary_bytes);
  const int8_t *const zero_points = (int8_t *)take(&next, end, &zero_point_bytes);
  job.zero_points = zero_point_bytes && zero_point_bytes == job.channels ? zero_points : NULL;
  job.workspace = memset(block(job.workspace_bytes), 0xA5, job.workspace_bytes);
  job.output = memset(block(output_bytes), 0x5A, output_bytes);

  const tflpack_status status = DECODE(&job);
  if (status > TFLPACK_NO_WORKSPACE) abort();
  if (sink) fwrite(job.output, 1, output_bytes, sink);
  release(job.stream, job.stream_bytes);
  release(job.ancillary, job.ancillary_bytes);
  release(zero_points, zero_point_bytes);
  release(job.workspace, job.workspace_bytes);
  release(job.output, output_bytes);
  return (int)status;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  run_guarded(data, size, NULL);
  return 0;
}
