/* Big-endian fields and the Internet checksum. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the software switch needs a little-endian processor"
#endif

#define INLINE static inline __attribute__((always_inline, unused))
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef unsigned __int128 u128;

/* One to eight bytes. With a constant size these fold to at most three moves. */
INLINE u64 load(const u8 *at, unsigned size) {
    u64 value = 0;
    if (size == 8) {
        memcpy(&value, at, 8);
        return __builtin_bswap64(value);
    }
    if (size & 4) {
        u32 part;
        memcpy(&part, at, 4);
        value = __builtin_bswap32(part);
    }
    if (size & 2) {
        u16 part;
        memcpy(&part, at + (size & 4), 2);
        value = value << 16 | __builtin_bswap16(part);
    }
    return size & 1 ? value << 8 | at[size - 1] : value;
}

INLINE void store(u8 *at, unsigned size, u64 value) {
    if (size == 8) {
        value = __builtin_bswap64(value);
        memcpy(at, &value, 8);
        return;
    }
    if (size & 1) {
        at[size - 1] = (u8)value;
        value >>= 8;
    }
    if (size & 2) {
        u16 part = __builtin_bswap16((u16)value);
        memcpy(at + (size & 4), &part, 2);
        value >>= 16;
    }
    if (size & 4) {
        u32 part = __builtin_bswap32((u32)value);
        memcpy(at, &part, 4);
    }
}

/* The one's-complement sum of 16-bit words, from their plain sum. */
INLINE u16 fold(u64 sum) {
    sum = (sum >> 32) + (sum & 0xffffffff);
    sum = (sum >> 16) + (sum & 0xffff);
    sum = (sum >> 16) + (sum & 0xffff);
    return (u16)((sum >> 16) + sum);
}

INLINE u64 sum_bytes(const u8 *at, size_t size) {
    u64 sum = 0;
    for (; size >= 2; at += 2, size -= 2)
        sum += load(at, 2);
    return size ? sum + ((u64)at[0] << 8) : sum;
}
