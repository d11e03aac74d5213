/* The datagrams of wire.py, for the C that carries plain reads. tests/core/protocol/test_wire_header.py holds
 * each number here to its definition in Python. */
#pragma once

#include "bits.h"

enum {
    WIRE_VERSION = 1,
    HEADER_BYTES = 56,
    DIGEST_BYTES = 16,
    BUCKETS = 4096,
    MAX_KEY = 1024,
    MAX_DATAGRAM = 8972,
};

/* Where the header's fields are. The value follows the header, and the key comes last. */
enum {
    AT_VERSION = 0,
    AT_OP = 1,
    AT_STATUS = 2,
    AT_COPY = 3,
    AT_KEY_LENGTH = 4,
    AT_VALUE_LENGTH = 6,
    AT_CLIENT = 8,
    AT_SEQUENCE = 16,
    AT_DIGEST = 20,
    AT_FABRIC = 36,
};

enum { OP_GET = 0x01, OP_REPLY = 0x40 };
enum { STATUS_OK = 0, STATUS_ABSENT = 1 };
enum { COPY_SERVER = 0, COPY_SPINE = 1, COPY_LEAF = 2 };

#define RESERVED_PREFIX "__distcache__:"

/* libsodium's crypto_generichash_blake2b_salt_personal, the one form that PyNaCl exposes. */
typedef int blake2b_function(unsigned char *out, size_t out_length, const unsigned char *in,
                             unsigned long long length, const unsigned char *key, size_t key_length,
                             const unsigned char *salt, const unsigned char *personal);

/* Whether wire.decode would accept the datagram. */
INLINE bool is_well_formed(const u8 *datagram, size_t size) {
    return size >= HEADER_BYTES && size <= MAX_DATAGRAM && datagram[AT_VERSION] == WIRE_VERSION &&
           HEADER_BYTES + load(datagram + AT_KEY_LENGTH, 2) + load(datagram + AT_VALUE_LENGTH, 2) <= size;
}

INLINE bool is_reserved(const u8 *key, size_t length) {
    return length >= sizeof RESERVED_PREFIX - 1 && !memcmp(key, RESERVED_PREFIX, sizeof RESERVED_PREFIX - 1);
}

/* As `digest_function` of keys.py. */
INLINE void digest_of(blake2b_function *blake2b, bool hash_tags, const u8 *key, size_t length, u8 *digest) {
    blake2b(digest, DIGEST_BYTES, key, length, NULL, 0, NULL, NULL);
    const u8 *opening = hash_tags ? memchr(key, '{', length) : NULL;
    const u8 *closing = opening ? memchr(opening, '}', (size_t)(key + length - opening)) : NULL;
    if (closing && closing > opening + 1) {
        u8 of_tag[DIGEST_BYTES];
        blake2b(of_tag, DIGEST_BYTES, opening + 1, (size_t)(closing - opening - 1), NULL, 0, NULL, NULL);
        digest[0] = of_tag[0];
        digest[1] = (of_tag[1] & 0xf0) | (digest[1] & 0x0f);
    }
}

INLINE unsigned server_bucket(const u8 *digest) {
    return (unsigned)load(digest, 2) >> 4;
}
