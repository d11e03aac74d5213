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

    /* Exact and prefix lookups: open addressing, at most half full. The rank counts as part of the key. */
    struct slot *slots;
    u32 slot_mask;

    /* Prefix lookups: a rank is how many low bits of one key word are ignored. */
    u32 prefix_word, prefix_width, rank_count;
    u32 rank_users[65];
    u8 ranks[65];

    /* Scans: the rows by rank. Each key word is stored as a mask, a lowest and a highest value. */
    u32 *order;
};

INLINE u64 *table_row(const struct table *table, u32 row) {
    return table->rows + (size_t)row * table->row_words;
}

INLINE u32 hash_key(const u64 *key, u32 words, u64 rank) {
    u64 hash = rank;
    for (u32 i = 0; i < words; i++) {
        u128 product = (u128)(hash ^ key[i] ^ 0x2d358dccaa6c78a5) * 0x9e3779b97f4a7c15;
        hash = (u64)product ^ (u64)(product >> 64);
    }
    return (u32)(hash ^ hash >> 32);
}

/* Each lookup returns the row that matches, or 0. */

INLINE u32 probe(const struct table *table, const u64 *key, u32 words, u64 rank) {
    u32 hash = hash_key(key, words, rank);
    for (u32 at = hash;; at++) {
        struct slot slot = table->slots[at & table->slot_mask];
        if (!slot.row)
            return 0;
        if (slot.hash != hash)
            continue;
        const u64 *row = table_row(table, slot.row);
        u64 difference = row[ROW_RANK] ^ rank;
        for (u32 i = 0; i < words; i++)
            difference |= row[table->key_offset + i] ^ key[i];
        if (!difference)
            return slot.row;
    }
}

INLINE u32 lookup_exact(const struct table *table, u64 *key, u32 words) {
    return probe(table, key, words, 0);
}

INLINE u32 lookup_prefix(const struct table *table, u64 *key, u32 words) {
    for (u32 i = 0; i < table->rank_count; i++) {
        u32 rank = table->ranks[i];
        key[table->prefix_word] &= rank < 64 ? ~(u64)0 << rank : 0;
        u32 row = probe(table, key, words, rank);
        if (row)
            return row;
    }
    return 0;
}

INLINE u32 lookup_scan(const struct table *table, u64 *key, u32 words) {
    for (u32 at = 0; at < table->count; at++) {
        const u64 *match = table_row(table, table->order[at]) + table->key_offset;
        u32 i = 0;
        while (i < words && (key[i] & match[3 * i]) - match[3 * i + 1] <= match[3 * i + 2] - match[3 * i + 1])
            i++;
        if (i == words)
            return table->order[at];
    }
    return 0;
}
