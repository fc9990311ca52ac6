#include <string.h>

#include "native.h"

static int64_t lowest_gap(const tflpack_slot *wanted, const tflpack_slot *by_offset, size_t count) {
    int64_t offset = 0;
    for (const tflpack_slot *other = by_offset; other < by_offset + count; other++) {
        if (other->offset - offset >= wanted->size) break;
        if ((other->first <= wanted->last) & (wanted->first <= other->last)) {
            int64_t end = other->offset + other->size;
            if (end > offset) offset = end;
        }
    }
    return offset;
}

void tflpack_place_greedily(tflpack_slot *slots, tflpack_slot *by_offset, size_t count) {
    for (size_t placed = 0; placed < count; placed++) {
        tflpack_slot *slot = &slots[placed];
        if (slot->offset < 0) slot->offset = lowest_gap(slot, by_offset, placed);
        size_t at = placed;
        while (at > 0 && by_offset[at - 1].offset > slot->offset) at--;
        memmove(&by_offset[at + 1], &by_offset[at], (placed - at) * sizeof *slot);
        by_offset[at] = *slot;
    }
}
