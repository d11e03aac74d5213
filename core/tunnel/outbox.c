/* Collects datagrams in the clear, each with its counter and key, to encrypt and send them without a lock. */
#include "endpoint.h"

#include <errno.h>

enum { MAX_OUTGOING = MAX_ARRIVALS * MAX_FRAGMENTS, MAX_SEGMENTS = 65507 / MAX_DATAGRAM };

struct outgoing {
    struct endpoint *endpoint;
    struct sockaddr_in to;
    struct iovec vector;
    encrypt_function encrypt; /* NULL for a datagram that leaves as it is */
    u8 key[KEY_BYTES];
};

/* The datagrams of one message. */
struct run {
    struct outgoing *first;
    u32 count;
    struct iovec vector;
    segment_control control;
};

struct outbox {
    u32 count, size;
    struct outgoing outgoing[MAX_OUTGOING];
    struct run runs[MAX_OUTGOING];
    message messages[MAX_OUTGOING];
    u8 bytes[MAX_OUTGOING * MAX_DATAGRAM];
};

struct outbox *outbox_new(void) {
    return calloc(1, sizeof(struct outbox));
}

static struct outgoing *reserve(struct endpoint *endpoint, struct outbox *outbox,
                                const struct sockaddr_in *to, u32 length) {
    if (outbox->count == MAX_OUTGOING)
        outbox_flush(outbox);
    struct outgoing *out = &outbox->outgoing[outbox->count++];
    out->endpoint = endpoint;
    out->to = *to;
    out->vector = (struct iovec){outbox->bytes + outbox->size, length};
    out->encrypt = NULL;
    outbox->size += length;
    return out;
}

u8 *reserve_plain(struct endpoint *endpoint, struct outbox *outbox, const struct sockaddr_in *to,
                  u32 length) {
    return reserve(endpoint, outbox, to, length)->vector.iov_base;
}

/* Sends in the peer's current session. The fragments of a packet have consecutive counters. */
void send_sealed(struct endpoint *endpoint, struct outbox *outbox, const struct peer *peer, enum kind kind,
                 const u8 *bytes, u32 length) {
    struct session *session = peer->current;
    u32 count = length > FRAGMENT_BYTES ? (length + FRAGMENT_BYTES - 1) / FRAGMENT_BYTES : 1;
    for (u32 index = 0; index < count; index++) {
        u32 start = index * FRAGMENT_BYTES, size = index + 1 < count ? FRAGMENT_BYTES : length - start;
        struct outgoing *out = reserve(endpoint, outbox, &peer->address, SEALED_HEADER + size + TAG_BYTES);
        u8 *datagram = out->vector.iov_base;
        write_header(datagram, kind, endpoint->id, session->label);
        if (count > 1)
            store(datagram + AT_INDEX, 2, index << 8 | count);
        store(datagram + AT_COUNTER, 8, session->sent++);
        if (size)
            memcpy(datagram + SEALED_HEADER, bytes + start, size);
        out->encrypt = session->uses_aes ? endpoint->sodium.aes_encrypt : endpoint->sodium.chacha_encrypt;
        memcpy(out->key, session->send_key, KEY_BYTES);
    }
}

static bool send_to(struct endpoint *endpoint, struct outbox *outbox, const struct peer *peer,
                    const u8 *bytes, u32 length, payload_function *payload_of) {
    if (peer->settings.unprotected) {
        if (PLAIN_HEADER + length > MAX_DATAGRAM)
            return false;
        u8 *datagram = reserve_plain(endpoint, outbox, &peer->address, PLAIN_HEADER + length);
        write_header(datagram, PACKET, endpoint->id, 0);
        memcpy(datagram + PLAIN_HEADER, bytes, length);
        return true;
    }
    if (!peer->current || length > MAX_PACKET)
        return false;
    if (peer->settings.host_address && !(bytes = payload_of(bytes, &length)))
        return false;
    send_sealed(endpoint, outbox, peer, data_kind(endpoint, peer), bytes, length);
    return true;
}

bool endpoint_send(struct endpoint *endpoint, struct outbox *outbox, u64 id, u32 port, const u8 *packet,
                   u32 length, payload_function *payload_of) {
    pthread_mutex_lock(&endpoint->lock);
    const struct peer *peer = find_peer(endpoint, id);
    bool sent = endpoint->id && peer && peer->settings.port == port &&
                send_to(endpoint, outbox, peer, packet, length, payload_of);
    pthread_mutex_unlock(&endpoint->lock);
    return sent;
}

static void encrypt_in_place(const struct outgoing *out) {
    u8 nonce[NONCE_BYTES], *datagram = out->vector.iov_base, *text = datagram + SEALED_HEADER;
    write_nonce(nonce, datagram);
    out->encrypt(text, NULL, text, out->vector.iov_len - SEALED_HEADER - TAG_BYTES, datagram, SEALED_HEADER,
                 NULL, nonce, out->key);
}

/* Returns how many datagrams, from this one on, the kernel can take as one message and cut apart. They lie
 * end to end, go to one address, and have one length, though the last may be shorter. */
static u32 run_from(const struct outgoing *first, const struct outgoing *end) {
    size_t length = first->vector.iov_len;
    u32 count = 1;
    if (!atomic_load_explicit(&first->endpoint->segments, memory_order_relaxed))
        return 1;
    for (const struct outgoing *next = first + 1; next < end && count < MAX_SEGMENTS; next++, count++)
        if (next[-1].vector.iov_len != length || next->vector.iov_len > length ||
            !same_address(&next->to, &first->to))
            break;
    return count;
}

static message message_for(struct run *run) {
    struct outgoing *first = run->first, *last = first + run->count - 1;
    u8 *start = first->vector.iov_base;
    run->vector = (struct iovec){start, (size_t)((u8 *)last->vector.iov_base - start) + last->vector.iov_len};
    message made = message_of(&first->to, &run->vector);
    if (run->count > 1)
        cut_into_segments(&made, &run->control, (u16)first->vector.iov_len);
    return made;
}

/* Deals with a run that the socket has just refused. */
static void send_singly(struct endpoint *endpoint, const struct run *run) {
    if (run->count > 1 && errno == EIO) /* the interface cannot segment */
        endpoint->segments = false;
    for (struct outgoing *out = run->first; out < run->first + run->count; out++) {
        message single = message_of(&out->to, &out->vector);
        if (run->count == 1 || send_many(endpoint->fd, &single, 1) <= 0)
            count_drop(endpoint, UNSENT);
    }
}

/* Sends datagrams of one endpoint. */
static void send_all(struct outbox *outbox, struct outgoing *first, const struct outgoing *end) {
    struct endpoint *endpoint = first->endpoint;
    u32 count = 0;
    for (; first < end; first += outbox->runs[count++].count) {
        outbox->runs[count] = (struct run){.first = first, .count = run_from(first, end)};
        outbox->messages[count] = message_for(&outbox->runs[count]);
    }
    for (u32 done = 0; done < count;) {
        int sent = send_many(endpoint->fd, outbox->messages + done, count - done);
        if (sent > 0)
            done += (u32)sent;
        else
            send_singly(endpoint, &outbox->runs[done++]);
    }
}

void outbox_flush(struct outbox *outbox) {
    struct outgoing *first = outbox->outgoing, *end = first + outbox->count;
    for (struct outgoing *out = first; out < end; out++) {
        if (out->encrypt)
            encrypt_in_place(out);
        if (out + 1 == end || out[1].endpoint != out->endpoint) {
            send_all(outbox, first, out + 1);
            first = out + 1;
        }
    }
    outbox->count = outbox->size = 0;
}
