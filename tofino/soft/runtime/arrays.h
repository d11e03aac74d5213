/* Registers, counters, meters and low-pass filters: arrays of cells, one copy for each pipe. */
#pragma once

#include <math.h>

#include "bits.h"

enum { MAX_PIPES = 4, DIRTY_SHIFT = 12, SETTING_WORDS = 5 };
enum { GREEN = 0, YELLOW = 1, RED = 3 };

struct array {
    u8 *cells;        /* mapped, so pages cost nothing until they are written */
    u8 *dirty;        /* a flag for each page of cells, so that clearing touches no other */
    double *settings; /* meters and filters only */
    size_t pipe_bytes;
    u8 *start[MAX_PIPES]; /* each pipe's first cell */
    u32 size, word_bytes, words;
};

/* The caller checks the index. */
INLINE void *array_cell(const struct array *array, u32 pipe, u64 index, size_t cell_bytes) {
    u8 *cell = array->start[pipe] + index * cell_bytes, *dirty = array->dirty;
    size_t offset = (size_t)(cell - array->cells);
    dirty[offset >> DIRTY_SHIFT] = 1;
    /* A cell whose size is a power of two lies within one page. */
    if (cell_bytes & (cell_bytes - 1))
        dirty[(offset + cell_bytes - 1) >> DIRTY_SHIFT] = 1;
    return cell;
}

/* One of the `words` fields of a register's cell. Beyond the last cell, reads give the initial value
 * and writes are lost. All but the pipe, the index and the value are constants of the program. */
INLINE u64 register_read(const struct array *array, u32 pipe, u64 index, u32 size, u32 words, u32 word,
                         u32 bytes) {
    /* A spare cell that stays zero follows the last, so that a read needs no branch. */
    u64 value = 0, cell = index < size ? index : size;
    memcpy(&value, array->start[pipe] + (cell * words + word) * bytes, bytes);
    return value;
}

INLINE void register_write(const struct array *array, u32 pipe, u64 index, u32 size, u32 words, u32 word,
                           u32 bytes, u64 value) {
    if (likely(index < size))
        memcpy(array_cell(array, pipe, index * words + word, bytes), &value, bytes);
}

/* The pipes share one copy, as the control plane only sees their sum. */
INLINE void counter_count(const struct array *array, u64 index, u64 bytes) {
    if (likely(index < array->size)) {
        u64 *cell = array_cell(array, 0, index, 2 * sizeof(u64));
        cell[0] += 1;
        cell[1] += bytes;
    }
}

/* RFC 2698. A cell holds what is missing from each bucket, so that zero is full. */
INLINE u8 meter_execute(const struct array *array, u32 pipe, u64 index, u64 now, double amount, u8 colour) {
    if (index >= array->size || !array->settings[index * SETTING_WORDS])
        return colour;
    const double *rate = array->settings + index * SETTING_WORDS + 1, *burst = rate + 2;
    struct {
        u64 time;
        double used[2]; /* committed, peak */
    } *cell = array_cell(array, pipe, index, sizeof *cell);

    for (int i = 0; i < 2; i++) {
        double used = cell->used[i] - (double)(now - cell->time) * rate[i];
        cell->used[i] = used > 0 ? used : 0;
    }
    cell->time = now;
    if (colour == RED || cell->used[1] + amount > burst[1])
        return RED;
    cell->used[1] += amount;
    if (colour != GREEN || cell->used[0] + amount > burst[0])
        return YELLOW;
    cell->used[0] += amount;
    return GREEN;
}

/* RATE adds each input to a decaying sum. SAMPLE moves toward each input, rising by the gain time
 * constant and falling by the decay one. */
INLINE u64 lpf_execute(const struct array *array, u32 pipe, u64 index, u64 now, u64 input, u64 largest) {
    if (index >= array->size || !array->settings[index * SETTING_WORDS])
        return input;
    const double *settings = array->settings + index * SETTING_WORDS;
    double sample = settings[1], gain = settings[2], decay = settings[3], scale = settings[4];
    struct {
        u64 time;
        double value;
    } *cell = array_cell(array, pipe, index, sizeof *cell);

    double x = (double)input, constant = sample && x > cell->value ? gain : decay;
    double kept = !constant ? 0 : now == cell->time ? 1 : exp(-(double)(now - cell->time) / constant);
    cell->value = sample ? x + (cell->value - x) * kept : x + cell->value * kept;
    cell->time = now;
    double output = cell->value * scale;
    return output < (double)largest ? (u64)output : largest;
}
