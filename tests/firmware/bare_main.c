/* Runs one job with no C library, under qemu-user. Reads a record; writes the status, the stack
 * bytes used and the output. Instructions outside `_start` are the decoder's. */
#include "job_record.h"

enum { MEMORY_BYTES = 1 << 22, WATCHED_WORDS = 256 };
#define PAINT 0xA55A1EE7u
#define IN_LINE static inline __attribute__((always_inline))

#if defined(__XTENSA__)
enum { READ = 12, WRITE = 13, EXIT = 118 };
#define STACK_POINTER "mov %0, a1"
IN_LINE long call(long number, long first, long second, long third) {
  register long result __asm__("a2") = number, a6 __asm__("a6") = first;
  register long a3 __asm__("a3") = second, a4 __asm__("a4") = third;
  __asm__ volatile("syscall" : "+r"(result) : "r"(a6), "r"(a3), "r"(a4) : "memory");
  return result;
}
#elif defined(__thumb__)
enum { READ = 3, WRITE = 4, EXIT = 1 };
#define STACK_POINTER "mov %0, sp"
IN_LINE long call(long number, long first, long second, long third) {
  register long result __asm__("r0") = first, r1 __asm__("r1") = second;
  register long r2 __asm__("r2") = third, r7 __asm__("r7") = number;
  __asm__ volatile("svc 0" : "+r"(result) : "r"(r1), "r"(r2), "r"(r7) : "memory");
  return result;
}
#endif

static uint64_t memory[MEMORY_BYTES / 8];

IN_LINE void transfer(long direction, void *data, size_t size) {
  for (size_t done = 0; done < size;) {
    const long moved = call(direction, direction == WRITE, (long)data + done, size - done);
    if (moved <= 0) call(EXIT, 1, 0, 0);
    done += moved;
  }
}

IN_LINE uint8_t *take(size_t *used, size_t size, int filled) {
  uint8_t *const start = (uint8_t *)memory + *used;
  *used += (size + 7) & ~7u;
  if (*used > MEMORY_BYTES) call(EXIT, 2, 0, 0);
  if (filled) transfer(READ, start, size);
  return start;
}

__attribute__((flatten)) void _start(void) {
  job_record record;
  tflpack_job job;
  size_t used = 0;
  transfer(READ, &record, sizeof record);
  job_from_record(&job, &record);
  /* At an odd address, since streams need no alignment and Xtensa traps on a wide load. */
  uint8_t *const stream = take(&used, record.stream_bytes + 1, 0) + 1;
  transfer(READ, stream, record.stream_bytes);
  job.stream = stream;
  job.ancillary = take(&used, record.ancillary_bytes, 1);
  job.zero_points = record.zero_point_bytes ? (int8_t *)take(&used, record.zero_point_bytes, 1) : 0;
  job.workspace = take(&used, record.workspace_bytes, 0);
  job.output = take(&used, job.count * job.element_size, 0);

  volatile uint32_t *top;
  __asm__ volatile(STACK_POINTER : "=r"(top) : : "memory");
  for (int at = 1; at <= WATCHED_WORDS; at++) top[-at] = PAINT;
  uint32_t report[2] = {DECODE(&job), 4 * WATCHED_WORDS};
  for (int at = WATCHED_WORDS; at && top[-at] == PAINT; at--) report[1] -= 4;
  transfer(WRITE, report, sizeof report);
  transfer(WRITE, job.output, job.count * job.element_size);
  call(EXIT, 0, 0, 0);
}
