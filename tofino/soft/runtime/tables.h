/* Match-action tables. Lookups are inline so that each is specialised for its key. */
#pragma once

#include "bits.h"

enum lookup { LOOKUP_EXACT, LOOKUP_PREFIX, LOOKUP_SCAN };

/* A row is these words, then the action's data, then the key. Row 0 is the default entry. */
enum { ROW_ACTION, ROW_PACKETS, ROW_BYTES, ROW_RANK, ROW_DATA };

struct slot {
    u32 hash;
    u32 row; /* 0 if the slot is empty */
};

struct table {
    u64 *rows;
    u32 size, count, row_words, key_offset, key_words;
    enum lookup lookup;

    /* Exact and prefix lookups: open addressing, at most a quarter full. The rank counts as part of the key. */
    struct slot *slots;
    u32 slot_mask, slot_shift; /* a probe starts at the hash's top bits, which are its best */

    /* Prefix lookups: a rank is how many low bits of one key word are ignored. */
    u32 prefix_word, prefix_width, rank_count;
    u32 rank_users[65];
    u8 ranks[65];

    /* Scans: the rows by rank. Each key word is stored as a mask, a lowest and a highest value. */
    u32 *order;
};

/* The sizes of a table's rows. The generated C gives them as constants. */
struct shape {
    u32 key_words, data_words, row_words;
};

#define UNROLLED _Pragma("GCC unroll 16")

INLINE u64 *row_at(const struct table *table, struct shape shape, u32 row) {
    return table->rows + (size_t)row * shape.row_words;
}

/* Multiply-shift hashing. No word's product waits for another's, so a long key is hardly slower. */
INLINE u32 hash_key(const u64 *key, u32 words, u64 rank) {
    u64 sum = rank * 0xd6e8feb86659fd93, factor = 0x9e3779b97f4a7c15;
    UNROLLED for (u32 i = 0; i < words; i++, factor *= 0xd1342543de82ef95)
        sum += key[i] * factor;
    return (u32)(sum >> 32);
}

/* Each lookup returns the row that matches, or 0. */

INLINE u32 probe(const struct table *table, struct shape shape, const u64 *key, u64 rank) {
    u32 hash = hash_key(key, shape.key_words, rank);
    for (u32 at = hash >> table->slot_shift;; at = (at + 1) & table->slot_mask) {
        struct slot slot = table->slots[at];
        if (likely(slot.hash == hash && slot.row)) {
            const u64 *row = row_at(table, shape, slot.row);
            u64 difference = row[ROW_RANK] ^ rank;
            UNROLLED for (u32 i = 0; i < shape.key_words; i++)
                difference |= row[ROW_DATA + shape.data_words + i] ^ key[i];
            if (likely(!difference))
                return slot.row;
        }
        if (!slot.row)
            return 0;
    }
}

INLINE u32 lookup_exact(const struct table *table, struct shape shape, u64 *key) {
    return likely(table->count) ? probe(table, shape, key, 0) : 0;
}

INLINE u32 lookup_prefix(const struct table *table, struct shape shape, u64 *key) {
    u32 word = shape.key_words == 1 ? 0 : table->prefix_word;
    for (u32 i = 0; i < table->rank_count; i++) {
        u32 rank = table->ranks[i];
        key[word] &= rank < 64 ? ~(u64)0 << rank : 0;
        u32 row = probe(table, shape, key, rank);
        if (row)
            return row;
    }
    return 0;
}

INLINE u32 lookup_scan(const struct table *table, struct shape shape, u64 *key) {
    for (u32 at = 0; at < table->count; at++) {
        const u64 *match = row_at(table, shape, table->order[at]) + ROW_DATA + shape.data_words;
        u32 i = 0;
        while (i < shape.key_words &&
               (key[i] & match[3 * i]) - match[3 * i + 1] <= match[3 * i + 2] - match[3 * i + 1])
            i++;
        if (i == shape.key_words)
            return table->order[at];
    }
    return 0;
}
