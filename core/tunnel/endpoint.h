/* The format of a datagram, and the structures and functions that the tunnel's C files share. */
#pragma once

#include "tunnel.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>

enum { VERSION = 1 };
enum kind { PACKET = 1, PAYLOAD, KEEPALIVE, HELLO, CHALLENGE, CONFIRM };

/* Where the fields of a datagram start. Only a sealed one has a counter. */
enum { AT_KIND = 1, AT_INDEX = 2, AT_COUNT = 3, AT_SENDER = 4, AT_LABEL = 10, AT_COUNTER = 12 };

enum {
    ID_BYTES = 6,
    KEY_BYTES = 32,
    TAG_BYTES = 16,
    NONCE_BYTES = 12,
    INCARNATION_BYTES = 16,
    PLAIN_HEADER = 12,
    SEALED_HEADER = 20,
    MAX_DATAGRAM = 1400 - 28,
    FRAGMENT_BYTES = MAX_DATAGRAM - SEALED_HEADER - TAG_BYTES,
    MAX_FRAGMENTS = (MAX_PACKET + FRAGMENT_BYTES - 1) / FRAGMENT_BYTES,
};

enum {
    MAX_KEYS = 4,
    MAX_LEARNED = 4096,
    SESSIONS = 4, /* for each peer. Handshakes that cross or are repeated leave more than one */
    WINDOW_WORDS = 256,
    REASSEMBLIES = 256,
    BUCKETS = 1024,
};

/* Times, in ticks. */
enum {
    CALL_AFTER = 2,     /* of silence, a peer with a known address is called again */
    DOWN_AFTER = 8,     /* of silence, it is down */
    FORGET_AFTER = 100, /* of silence, its sessions end, and a learned peer is forgotten */
    RENEW_AFTER = 1200, /* a session is replaced */
    END_AFTER = 1800,   /* one that was not replaced ends */
    REASSEMBLY_TICKS = 10,
    HORIZON_TICKS = 30,
};

/* Refuses the numbers of a rising sequence that had been passed one to two HORIZON_TICKS ago. */
struct horizon {
    u64 oldest, next_oldest;
};

struct session {
    u64 serial;    /* unique at this endpoint, and greater in a later session */
    u16 label;     /* names the session in datagrams */
    bool uses_aes;
    bool outdated; /* the first key has changed since it was made */
    u8 send_key[KEY_BYTES], receive_key[KEY_BYTES], made_with[KEY_BYTES];
    u32 age, silence;
    u64 sent, expected; /* the next counter, and one more than the greatest that has come */
    struct horizon horizon;
    u64 window[WINDOW_WORDS]; /* a ring with a bit for each recent counter */
};

struct peer {
    struct peer *next, *next_in_bucket;
    struct peer_settings settings;
    bool listed, greeted;
    struct sockaddr_in address; /* as listed, or else from where its last handshake came */
    u32 silence;
    struct session *sessions[SESSIONS], *current; /* we send in the newest that the peer is known to have */
    u64 oldest_hello, oldest_challenge;           /* the first serials of ours that it may still answer */
    u8 incarnation[INCARNATION_BYTES];            /* of its last handshake, */
    u64 next_hello;                               /* and the first serial that is no replay */
};

struct reassembly {
    u64 session, first_counter, started; /* `session` is zero while the buffer is free */
    u32 count, missing, length;          /* `missing` has a bit for each fragment */
};

struct endpoint {
    pthread_mutex_t lock;
    int fd;
    atomic_bool segments; /* whether one message to the kernel may hold several datagrams */
    struct sodium sodium;
    bool is_host;
    u8 keys[MAX_KEYS][KEY_BYTES];
    u32 key_count;

    u64 id, ticks;
    u32 open_port, learned;
    bool closed[TUNNEL_PORTS];
    struct peer *peers, *buckets[BUCKETS];

    /* A handshake's nonce is the random incarnation and a serial, so none is ever used twice. */
    u8 incarnation[INCARNATION_BYTES];
    u64 serial;
    struct horizon horizon;

    atomic_bool links_changed;
    _Atomic u64 drops[DROP_REASONS];

    u32 newest_reassembly;
    struct reassembly reassemblies[REASSEMBLIES];
    u8 reassembled[REASSEMBLIES][MAX_PACKET];
};

INLINE void count_drop(struct endpoint *endpoint, enum drop_reason reason) {
    atomic_fetch_add_explicit(&endpoint->drops[reason], 1, memory_order_relaxed);
}

INLINE void write_header(u8 *datagram, enum kind kind, u64 sender, u16 label) {
    store(datagram, 4, (u64)VERSION << 24 | (u64)kind << 16);
    store(datagram + AT_SENDER, 8, sender << 16 | label);
}

/* The cipher's nonce is four zeros and the datagram's counter. */
INLINE void write_nonce(u8 nonce[NONCE_BYTES], const u8 *datagram) {
    memset(nonce, 0, 4);
    memcpy(nonce + 4, datagram + AT_COUNTER, 8);
}

INLINE bool same_address(const struct sockaddr_in *one, const struct sockaddr_in *other) {
    return one->sin_addr.s_addr == other->sin_addr.s_addr && one->sin_port == other->sin_port;
}

/* What a tunnel to this peer carries. */
INLINE enum kind data_kind(const struct endpoint *endpoint, const struct peer *peer) {
    return endpoint->is_host || peer->settings.host_address ? PAYLOAD : PACKET;
}

INLINE void advance_horizon(struct horizon *horizon, u64 next) {
    if (horizon->next_oldest > horizon->oldest)
        horizon->oldest = horizon->next_oldest;
    horizon->next_oldest = next;
}

/* All of these need the endpoint's lock. */

/* peers.c */
struct peer *find_peer(struct endpoint *endpoint, u64 id);
struct peer *learn_peer(struct endpoint *endpoint, u64 id);
void hear(struct endpoint *endpoint, struct peer *peer, struct session *session);

/* sessions.c */
struct session *find_session(const struct peer *peer, u16 label);
struct session *add_session(struct endpoint *endpoint, struct peer *peer, u16 label);
void end_session(struct peer *peer, u32 slot);
void end_sessions(struct peer *peer);
void age_sessions(struct peer *peer);
bool accept_counter(struct session *session, u64 counter);

/* handshake.c */
void send_hello(struct endpoint *endpoint, struct outbox *outbox, const struct peer *peer);
void take_handshake(struct endpoint *endpoint, struct outbox *outbox, const u8 *datagram, u32 length,
                    const struct sockaddr_in *source);

/* reassembly.c */
u32 reassemble(struct endpoint *endpoint, const struct session *session, const u8 *datagram, u8 *bytes,
               u32 length);
void expire_reassemblies(struct endpoint *endpoint);

/* outbox.c */
u8 *reserve_plain(struct endpoint *endpoint, struct outbox *outbox, const struct sockaddr_in *to, u32 length);
void send_sealed(struct endpoint *endpoint, struct outbox *outbox, const struct peer *peer, enum kind kind,
                 const u8 *bytes, u32 length);
