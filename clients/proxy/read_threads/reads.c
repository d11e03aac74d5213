/* A read thread's datagrams. It settles a read as clients/fast_path.py does, and sends each only once. */
#include "thread.h"

#include <errno.h>
#include <stdlib.h>

enum { MAX_SEGMENTS = 64, MAX_SEGMENTED_BYTES = 65507, ENVELOPE_BYTES = 8 };

void reads_init(struct read_thread *thread) {
    struct reads *reads = &thread->reads;
    for (u32 i = WINDOW; i--;) {
        reads->all[i] = (struct read){.next = reads->free, .bytes = reads->bytes[i]};
        reads->free = &reads->all[i];
    }
    for (u32 i = 0; i < RECEIVE_BATCH; i++) {
        reads->inbox_payloads[i] = (struct iovec){reads->inbox_bytes[i], sizeof reads->inbox_bytes[i]};
        reads->inbox[i].msg_hdr = (struct msghdr){.msg_iov = &reads->inbox_payloads[i], .msg_iovlen = 1};
    }
    reads->free_count = WINDOW;
    reads->finished_end = &reads->finished;
    reads->next_client = thread->settings.first_client / WINDOW * WINDOW;
    reads->can_segment = thread->settings.batching && can_segment(thread->settings.udp);
}

static struct read **chain_of(struct reads *reads, const u8 *digest) {
    return &reads->unsent_by_digest[load(digest + 4, 2) % (2 * WINDOW)];
}

static struct read *new_read(struct reads *reads, const u8 *digest, const u8 *key, size_t length) {
    struct read *read = reads->free, **chain = chain_of(reads, digest);
    reads->free = read->next;
    reads->free_count--;
    /* The client number is never used again, and says which read a reply is for. */
    u64 client = (reads->next_client += WINDOW) + (u64)(read - reads->all);
    *read = (struct read){.state = UNSENT,
                          .length = HEADER_BYTES + (u32)length,
                          .client = client,
                          .next = *chain,
                          .bytes = read->bytes};
    memcpy(read->digest, digest, DIGEST_BYTES);
    u8 *datagram = memset(read->bytes, 0, HEADER_BYTES);
    datagram[AT_VERSION] = WIRE_VERSION;
    datagram[AT_OP] = OP_GET;
    store(datagram + AT_KEY_LENGTH, 2, length);
    store(datagram + AT_CLIENT, 8, client);
    store(datagram + AT_SEQUENCE, 4, 1);
    memcpy(datagram + AT_DIGEST, digest, DIGEST_BYTES);
    memcpy(datagram + HEADER_BYTES, key, length);
    return *chain = reads->unsent[reads->unsent_count++] = read;
}

bool reads_join(struct read_thread *thread, struct get *get, const u8 *key, size_t length) {
    const struct cluster_view *cluster = thread->settings.cluster;
    u8 digest[DIGEST_BYTES];
    digest_of((blake2b_function *)thread->settings.blake2b, cluster->hash_tags, key, length, digest);
    if (cluster->is_down[server_bucket(digest)])
        return false;
    struct read *read = *chain_of(&thread->reads, digest);
    while (read && memcmp(read->digest, digest, DIGEST_BYTES))
        read = read->next;
    if (!read)
        read = new_read(&thread->reads, digest, key, length);
    get->read = read;
    get->next = read->waiting;
    read->waiting = get;
    read->users++;
    return true;
}

void reads_leave(struct reads *reads, struct read *read) {
    if (!--read->users) {
        read->state = FREE;
        read->next = reads->free;
        reads->free = read;
        reads->free_count++;
    }
}

static void end_read(struct reads *reads, struct read *read, enum read_state state) {
    read->state = state;
    for (struct get *get = read->waiting; get; get = get->next)
        if (!--get->slice->missing) {
            get->slice->next = NULL;
            *reads->finished_end = get->slice;
            reads->finished_end = &get->slice->next;
        }
}

/* Python sends these reads again, meets the same error, and explains it. */
static void abandon_all(struct reads *reads) {
    for (struct read *read = reads->all; read < reads->all + WINDOW; read++)
        if (read->state == SENT)
            end_read(reads, read, NEEDS_PYTHON);
}

static int by_length(const void *one, const void *other) {
    return (int)(*(struct read *const *)one)->length - (int)(*(struct read *const *)other)->length;
}

void reads_launch(struct read_thread *thread) {
    struct reads *reads = &thread->reads;
    struct read **unsent = reads->unsent;
    u32 count = reads->unsent_count, messages = 0;
    bool is_alike = true;
    for (u32 i = 0; i < count; i++) {
        *chain_of(reads, unsent[i]->digest) = NULL;
        unsent[i]->state = SENT;
        unsent[i]->sent_at = thread->now;
        is_alike &= unsent[i]->length == unsent[0]->length;
    }
    reads->unsent_count = 0;
    if (!is_alike && reads->can_segment)
        qsort(unsent, count, sizeof *unsent, by_length);

    message outbox[WINDOW];
    segment_control controls[WINDOW];
    struct iovec payloads[WINDOW];
    for (u32 first = 0, end; first < count; first = end, messages++) {
        u32 length = unsent[first]->length, most = reads->can_segment ? MAX_SEGMENTED_BYTES / length : 1;
        most = most < MAX_SEGMENTS ? most : MAX_SEGMENTS;
        for (end = first; end < count && end - first < most && unsent[end]->length == length; end++)
            payloads[end] = (struct iovec){unsent[end]->bytes, length};
        outbox[messages] = (message){.msg_hdr = {.msg_iov = payloads + first, .msg_iovlen = end - first}};
        if (end - first > 1)
            cut_into_segments(&outbox[messages], &controls[messages], (u16)length);
    }
    for (u32 done = 0; done < messages;) {
        int sent = send_many(thread->settings.udp, outbox + done, messages - done);
        if (sent <= 0) {
            /* EIO says that the interface cannot segment. */
            reads->can_segment &= errno != EIO;
            abandon_all(reads);
            return;
        }
        done += (u32)sent;
    }
}

/* Writes the value as a bulk string. A datagram's header is longer than that framing. */
static enum read_state keep_value(struct read *read, const u8 *value, u32 length) {
    u8 digits[5], *at = read->bytes;
    u32 count = 0;
    for (u32 rest = length; rest || !count; rest /= 10)
        digits[count++] = '0' + rest % 10;
    *at++ = '$';
    while (count)
        *at++ = digits[--count];
    memcpy(at, "\r\n", 2);
    memcpy(at + 2, value, length);
    memcpy(at + 2 + length, "\r\n", 2);
    read->length = (u32)(at - read->bytes) + length + 4;
    return HAS_VALUE;
}

static enum read_state settle(struct read *read, const u8 *reply, double wall) {
    const u8 *value = reply + HEADER_BYTES;
    u32 length = (u32)load(reply + AT_VALUE_LENGTH, 2);
    read->copy = reply[AT_COPY];
    if (read->copy > COPY_LEAF || reply[AT_STATUS] > STATUS_ABSENT)
        return NEEDS_PYTHON;
    if (reply[AT_STATUS] == STATUS_OK)
        return keep_value(read, value, length);
    if (!length)
        return HAS_NONE;
    /* An envelope of core/protocol/slots.py: a deadline in milliseconds, a length, and the value's start. */
    if (length < ENVELOPE_BYTES || load(value + 6, 2) != length - ENVELOPE_BYTES)
        return NEEDS_PYTHON;
    u64 deadline = load(value, 6);
    if (deadline && wall >= (double)deadline / 1000)
        return NEEDS_PYTHON;
    return keep_value(read, value + ENVELOPE_BYTES, length - ENVELOPE_BYTES);
}

void reads_receive(struct read_thread *thread) {
    struct reads *reads = &thread->reads;
    /* It takes no more than can be due, so that a flood of datagrams cannot keep the thread to itself. */
    for (int taken = 0, count = RECEIVE_BATCH; taken <= WINDOW && count == RECEIVE_BATCH; taken += count) {
        count = receive_many(thread->settings.udp, reads->inbox, RECEIVE_BATCH);
        if (count < 0 && errno != EAGAIN)
            abandon_all(reads);
        for (int i = 0; i < count; i++) {
            const u8 *reply = reads->inbox_bytes[i];
            if (!is_well_formed(reply, reads->inbox[i].msg_len) || reply[AT_OP] != OP_REPLY)
                continue;
            u64 client = load(reply + AT_CLIENT, 8);
            struct read *read = &reads->all[client % WINDOW];
            if (read->state == SENT && read->client == client &&
                !memcmp(read->digest, reply + AT_DIGEST, DIGEST_BYTES))
                end_read(reads, read, settle(read, reply, thread->wall));
        }
    }
}

double reads_expire(struct read_thread *thread) {
    struct reads *reads = &thread->reads;
    double longest = 0;
    for (struct read *read = reads->all; read < reads->all + WINDOW; read++)
        if (read->state == SENT) {
            double waited = thread->now - read->sent_at;
            longest = waited > longest ? waited : longest;
            if (waited >= thread->settings.resend_after) {
                thread->counters.resends++;
                end_read(reads, read, OVERDUE);
            }
        }
    return longest;
}
