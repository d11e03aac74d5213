/* Collects datagrams in the clear, each with its counter and key, to encrypt and send them without a lock. */
#include "endpoint.h"

enum { MAX_OUTGOING = MAX_ARRIVALS * MAX_FRAGMENTS };

struct outgoing {
    struct endpoint *endpoint;
    struct sockaddr_in to;
    struct iovec vector;
    encrypt_function encrypt; /* NULL for a datagram that leaves as it is */
    u8 key[KEY_BYTES];
};

struct outbox {
    u32 count, size;
    struct outgoing outgoing[MAX_OUTGOING];
    message messages[MAX_OUTGOING];
    u8 bytes[MAX_OUTGOING * MAX_DATAGRAM];
};

struct outbox *outbox_new(void) {
    return calloc(1, sizeof(struct outbox));
}

static struct outgoing *reserve(struct endpoint *endpoint, struct outbox *outbox, const struct sockaddr_in *to,
                                u32 length) {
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

u8 *reserve_plain(struct endpoint *endpoint, struct outbox *outbox, const struct sockaddr_in *to, u32 length) {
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

static bool send_to(struct endpoint *endpoint, struct outbox *outbox, const struct peer *peer, const u8 *bytes,
                    u32 length, payload_function *payload_of) {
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

static void send_all(struct endpoint *endpoint, message *messages, u32 count) {
    for (u32 done = 0; done < count;) {
        int sent = send_many(endpoint->fd, messages + done, count - done);
        if (sent <= 0)
            count_drop(endpoint, UNSENT);
        done += sent > 0 ? (u32)sent : 1;
    }
}

void outbox_flush(struct outbox *outbox) {
    for (u32 i = 0, first = 0; i < outbox->count; i++) {
        struct outgoing *out = &outbox->outgoing[i];
        if (out->encrypt)
            encrypt_in_place(out);
        outbox->messages[i] = message_of(&out->to, &out->vector);
        if (i + 1 == outbox->count || out[1].endpoint != out->endpoint) {
            send_all(out->endpoint, outbox->messages + first, i + 1 - first);
            first = i + 1;
        }
    }
    outbox->count = outbox->size = 0;
}
