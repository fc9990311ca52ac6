/* TFLM's greedy memory planner, for the host. */
#include <stddef.h>
#include <stdint.h>

typedef struct {
    int64_t offset; /* Negative until placed. */
    int64_t size;
    int64_t first; /* The steps at which it is in use, both inclusive. */
    int64_t last;
} tflpack_slot;

/* Gives each of `slots` that has no offset, in order, the lowest one that is free for its whole
 * lifetime. `by_offset` is working memory for `count` slots. */
void tflpack_place_greedily(tflpack_slot *slots, tflpack_slot *by_offset, size_t count);
