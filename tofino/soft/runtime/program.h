/* The contract between the runtime and the C that is generated from a P4 program. */
#pragma once

#include "arrays.h"
#include "bits.h"
#include "tables.h"

enum {
    MAX_FRAME = 10240,
    HEADROOM = 64,      /* before each frame, for the intrinsic metadata that a parser reads first */
    MAX_EMITTED = 2048, /* what one deparser may add; the compiler checks it */
    FCS_BYTES = 4,
    PIPE_SHIFT = 7,
    DIGEST_BYTES = 48, /* the digest's position in the layout, then its fields */
    MAX_PARSER_STATES = 256,
    MAX_STEP_WORDS = 16384, /* what one instrumented pass may note; the compiler checks it */
};

enum verdict { FORWARD, DROP_PARSER, DROP_PROGRAM, DROP_NO_PORT };

struct state {
    struct table *tables;
    struct array *arrays;
    u64 *params;
    u64 random;
    u64 *step; /* where an instrumented build notes its next word */
};

/* One pass of a frame through ingress or egress. */
struct pass {
    u8 *frame, *out;
    u32 length, out_length;
    u32 port; /* ingress reads where the frame came in, and sets where it goes */
    u32 qid;
    u64 now;
    bool bypass_egress, has_digest;
    u32 enqueue_depth, dequeue_depth;
    u64 enqueue_time;
    u8 digest[DIGEST_BYTES];
};

typedef enum verdict pipeline(struct state *, struct pass *);

struct program {
    u32 tables, arrays, params;
    pipeline *ingress, *egress;
};

/* The operators of P4 that C lacks. */
#define DEFINE_OPERATORS(T) \
    INLINE T min_##T(T a, T b) { return a < b ? a : b; } \
    INLINE T max_##T(T a, T b) { return a > b ? a : b; } \
    INLINE T saturated_sum_##T(T a, T b, T largest) { return a > largest - b ? largest : a + b; } \
    INLINE T saturated_difference_##T(T a, T b) { return a > b ? a - b : 0; }
DEFINE_OPERATORS(u64)
DEFINE_OPERATORS(u128)

/* Each feeds the low `size` bytes of `data` to a CRC, most significant first. */
INLINE u64 crc_reflected(const u64 table[256], u64 crc, u64 data, unsigned size) {
    while (size--)
        crc = crc >> 8 ^ table[(u8)(crc ^ data >> 8 * size)];
    return crc;
}

INLINE u64 crc_plain(const u64 table[256], u64 crc, u64 data, unsigned size) {
    while (size--)
        crc = crc << 8 ^ table[(u8)(crc >> 56 ^ data >> 8 * size)];
    return crc;
}

/* SplitMix64. */
INLINE u64 draw(u64 *state) {
    u64 x = *state += 0x9e3779b97f4a7c15;
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
    x = (x ^ x >> 27) * 0x94d049bb133111eb;
    return x ^ x >> 31;
}
