/* Usage: PROGRAM ROUNDS < record. Decodes the record to standard output, then runs seeded
 * mutations of it, and ends the output with how often each status came back, as 32-bit counts. */
#include <stdlib.h>
#include <string.h>

#include "guarded_job.h"

enum { MAX_BYTES = 1 << 22, STATUSES = TFLPACK_NO_WORKSPACE + 1 };

static uint32_t below(uint32_t bound) {
  static uint64_t state = 1;
  state = state * 6364136223846793005u + 1442695040888963407u;
  return bound ? (uint32_t)(state >> 32) % bound : 0;
}

/* Most structure lies near the ends of a part. */
static void damage(uint8_t *part, uint32_t size) {
  const uint32_t near = below(size < 32 ? size : 32), choice = below(4);
  const uint32_t at = choice == 0 ? below(size) : choice == 1 ? size - 1 - near : near;
  if (size == 0) return;
  switch (below(4)) {
    case 0: part[at] ^= (uint8_t)(1 << below(8)); break;
    case 1: part[at] = (uint8_t)below(256); break;
    case 2: memset(part + at, below(2) ? 255 : 0, below(size - at) + 1); break;
    default:
      for (uint32_t k = at; k < size; k++) part[k] = (uint8_t)below(256);
  }
}

/* Drops a part's last bytes, and returns its new size. */
static uint32_t shorten(uint8_t *part, uint32_t size, const uint8_t *end) {
  const uint32_t kept = below(2) ? below(size) : size - below(size < 9 ? size : 9);
  memmove(part + kept, part + size, (size_t)(end - part) - size);
  return kept;
}

static void mutate(uint8_t *data, size_t size) {
  job_record record;
  memcpy(&record, data, sizeof record);
  uint8_t *const stream = data + sizeof record, *const ancillary = stream + record.stream_bytes;
  switch (below(16)) {
    case 0: record.stream_bytes = shorten(stream, record.stream_bytes, data + size); break;
    case 1: record.ancillary_bytes = shorten(ancillary, record.ancillary_bytes, data + size); break;
    case 2: record.count = below(2) ? below(2 * record.count) : record.count + below(3) - 1; break;
    case 3: record.element_size = below(2) ? 1u << below(4) : below(10); break;
    case 4: record.channels = below(2) << below(8), record.channels_last = below(2); break;
    case 5: record.workspace_bytes = below(record.workspace_bytes); break;
    case 6:
    case 7:
    case 8: damage(ancillary, record.ancillary_bytes); break;
    default: damage(stream, record.stream_bytes);
  }
  memcpy(data, &record, sizeof record);
}

int main(int argc, char **argv) {
  static uint8_t original[MAX_BYTES], mutant[MAX_BYTES];
  uint32_t seen[STATUSES] = {0};
  const size_t size = fread(original, 1, MAX_BYTES, stdin);
  if (argc != 2 || run_guarded(original, size, stdout) != TFLPACK_OK) return 2;
  for (long round = atol(argv[1]); round > 0; round--) {
    memcpy(mutant, original, size);
    for (uint32_t changes = 1 + below(3); changes; changes--) mutate(mutant, size);
    const int status = run_guarded(mutant, size, NULL);
    if (status != NOT_A_JOB) seen[status]++;
  }
  fwrite(seen, sizeof seen, 1, stdout);
  return 0;
}
