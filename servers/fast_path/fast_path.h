/* What the files of the shim's fast path share. */
#pragma once

#include "batches.h"

#include <pthread.h>

#include "wire.h"

#pragma GCC visibility push(default)
#include "api.h"
#pragma GCC visibility pop

/* A worker's share of the reads at Redis. Further ones go to Python, which sheds what is too much. */
enum { MAX_READS = 1024, MAX_COMMAND = MAX_PLAIN_KEY + 32 };
enum { REDIS_BUFFER = 64 << 10, MAX_SEGMENTED = 65507 };
enum { FILTER_CELLS = 1 << 18, RECENT_KEYS = 2048 };
enum { QUEUE_BYTES = 4 << 20, QUEUE_DATAGRAMS = 8192 };

struct datagram {
    const u8 *bytes;
    u32 length;
};

/* A GET that awaits Redis, as a datagram without padding. */
struct read {
    u32 length;
    u8 bytes[HEADER_BYTES + MAX_PLAIN_KEY];
};

struct recent_key {
    u8 length, bytes[MAX_PLAIN_KEY];
};

struct port {
    bool is_segmenting;
    struct sockaddr_in to;
    u32 count, size, lengths[BATCH]; /* the replies that wait in `replies` */
    message messages[BATCH];
    struct iovec parts[BATCH];
    u8 replies[MAX_SEGMENTED];
    u8 arrivals[BATCH * MAX_ARRIVAL];
};

/* One thread's state. The thread holds the lock except while it waits, and Python takes it to intervene. */
struct worker {
    pthread_mutex_t lock;
    struct fast_path *path;
    u32 index;
    int epoll, redis; /* `redis` is -1 without a connection */
    bool hash_tags;
    u32 first, count; /* the ring of `reads` */
    u32 outdated;     /* so many of the oldest reads began under other buckets */
    u32 back_off;     /* so many of the next plain reads go to Python */
    u32 unsent, received; /* the bytes in `commands` and in `input` */
    u64 to_skip;          /* what is left of a value that is too long */
    double progress;      /* when Redis last answered, or was given work while it had none */
    struct counters counters;
    u8 buckets[BUCKETS / 8];
    struct port port;
    u64 fingerprints[MAX_READS]; /* of the reads' clients and sequences */
    struct read reads[MAX_READS];
    struct recent_key recent[RECENT_KEYS];
    u8 commands[MAX_READS * MAX_COMMAND], input[REDIS_BUFFER];
};

/* The datagrams for Python, each behind its length. */
struct queue {
    pthread_mutex_t lock;
    u64 lost;
    u32 count, start, end;
    u8 bytes[QUEUE_BYTES];
    u8 taken[BATCH * MAX_ARRIVAL]; /* those of the last report */
};

struct fast_path {
    struct settings settings;
    int wake, stop; /* eventfds: for the first worker, and for the others */
    struct worker *workers[MAX_THREADS];
    struct queue queue;
    /* A counting filter of the keys that are not plain. A cell that has overflowed stays full. */
    u8 excluded[FILTER_CELLS];
};

/* Neither takes bits that select the bucket, which all of one server's keys may share. */
INLINE u32 filter_cell(const u8 *digest) {
    return load(digest + 4, 4) % FILTER_CELLS;
}

INLINE u32 recent_place(const u8 *digest) {
    return load(digest + 8, 2) % RECENT_KEYS;
}

/* port.c */
void port_open(struct worker *worker);
u32 port_receive(struct worker *worker, struct datagram *datagrams);
u8 *port_add_reply(struct worker *worker, u32 length);
void port_flush(struct worker *worker);

/* queue.c */
void hand_over(struct worker *worker, const u8 *bytes, u32 length);
void note_connection(struct worker *worker, bool is_lost);
bool queue_take(struct queue *queue, struct report *report);

/* reads.c */
void take_requests(struct worker *worker, double now);
void take_replies(struct worker *worker, double now);
void disconnect(struct worker *worker);
