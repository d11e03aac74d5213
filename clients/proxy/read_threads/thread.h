/* The parts of a read thread. __init__.py says what it does, and what it leaves to Python. */
#pragma once

#include "batches.h"
#include "wire.h"

#include <pthread.h>
#include <stdatomic.h>

#pragma GCC visibility push(default)
#include "api.h"
#pragma GCC visibility pop

enum {
    /* The datagrams under way, and the connections that have GETs under way. */
    WINDOW = 256,
    SLICES = 256,
    /* The GETs of one connection that are under way together. */
    MAX_STEP = 64,
    INPUT_BYTES = 4096,
    RECEIVE_BATCH = 64,
    /* A value with the framing of its reply. */
    MAX_REPLY = MAX_DATAGRAM,
    /* Replies are sent once this much has gathered. It bounds what is kept for a client that does not read. */
    SEND_BYTES = 16 << 10,
};

enum read_state { FREE, UNSENT, SENT, HAS_VALUE, HAS_NONE, NEEDS_PYTHON, OVERDUE };

/* One GET on the wire, whose result goes to all who asked for the key before it was sent. */
struct read {
    enum read_state state;
    u32 users;
    u32 length;
    u8 copy;
    bool is_counted;
    u8 digest[DIGEST_BYTES];
    u64 client;
    double sent_at;
    struct get *waiting;
    struct read *next; /* among the free ones, or the unsent ones in its hash chain */
    u8 *bytes;         /* the datagram, and later the reply in RESP */
};

/* One GET of a connection. Its positions are in the slice's input. */
struct get {
    struct read *read;
    struct slice *slice;
    struct get *next; /* for the same read */
    u16 key_at, key_length, end;
};

/* What has been read from a connection, and the GETs at its start that are under way. */
struct slice {
    struct loan *loan;
    struct slice *next; /* among the free ones, or the finished ones */
    u32 start, end;
    u32 count, missing;
    struct get gets[MAX_STEP];
    u8 input[INPUT_BYTES];
};

/* The reads of a thread: reads.c. */
struct reads {
    struct read all[WINDOW], *free, *unsent[WINDOW], *unsent_by_digest[2 * WINDOW];
    u32 free_count, unsent_count;
    u64 next_client;
    bool can_segment;
    /* The slices whose reads have all ended, oldest first. */
    struct slice *finished, **finished_end;
    message inbox[RECEIVE_BATCH];
    struct iovec inbox_payloads[RECEIVE_BATCH];
    /* The extra byte shows that a datagram is too long. Only the pages that are used take memory. */
    u8 inbox_bytes[RECEIVE_BATCH][MAX_DATAGRAM + 1];
    u8 bytes[WINDOW][MAX_REPLY];
};

struct read_thread {
    struct settings settings;
    struct counters counters;
    pthread_t id;
    int poller, stop;
    /* The monotonic time and the Unix time at the start of this turn. */
    double now, wall;
    /* The connections that wait for their next step, and how many of those hold a slice. */
    struct loan *queue, **queue_end;
    u32 parked;
    struct slice *free_slices;
    _Atomic(struct loan *) returns;
    atomic_size_t returned_bytes;
    struct reads reads;
    u8 output[SEND_BYTES + MAX_REPLY];
    struct slice slices[SLICES];
};

void reads_init(struct read_thread *thread);
/* Has the GET wait for a read of its key. Returns false if Python has to take it. A read must be free. */
bool reads_join(struct read_thread *thread, struct get *get, const u8 *key, size_t length);
void reads_leave(struct reads *reads, struct read *read);
void reads_launch(struct read_thread *thread);
void reads_receive(struct read_thread *thread);
/* Gives up on the reads that are due for a resend. Returns the longest that any read has waited. */
double reads_expire(struct read_thread *thread);

/* connections.c */
void connection_wake(struct read_thread *thread, struct loan *loan);
/* Starts the next step of the connections that wait, in their order and as far as there is room. */
void connections_start(struct read_thread *thread);
void connections_answer(struct read_thread *thread);
/* Gives back all connections that wait for room. */
void connections_give_up(struct read_thread *thread);
