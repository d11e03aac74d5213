/* Receives a batch: finds each datagram's key under the lock, decrypts without it, and accepts under it. */
#include "endpoint.h"

enum { MAX_UNPROTECTED = 1500 - 28, MAX_MESSAGE = 1 << 16 };

enum stage { DROPPED, HANDSHAKE, UNPROTECTED, SEALED };

struct incoming {
    struct sockaddr_in source;
    const u8 *datagram;
    enum stage stage;
    u32 length; /* of the datagram */
    u64 session;
    decrypt_function decrypt;
    u8 key[KEY_BYTES];
};

/* What the kernel fills in for one message, which is one datagram or several that it has coalesced. */
struct delivery {
    struct sockaddr_in source;
    struct iovec vector;
    segment_control control;
    u8 bytes[MAX_MESSAGE];
};

struct inbox {
    u32 received, next, offset; /* of the messages, those from this byte of `next` on are yet to be taken */
    u32 taken;                  /* the datagrams that have come out of them */
    message messages[MAX_ARRIVALS];
    struct incoming incoming[MAX_ARRIVALS];
    u8 packets[MAX_ARRIVALS][ARRIVAL_HEADROOM + MAX_PACKET];
    struct delivery deliveries[MAX_ARRIVALS];
};

struct inbox *inbox_new(void) {
    struct inbox *inbox = calloc(1, sizeof *inbox);
    for (u32 i = 0; inbox && i < MAX_ARRIVALS; i++) {
        struct delivery *delivery = &inbox->deliveries[i];
        delivery->vector = (struct iovec){delivery->bytes, MAX_MESSAGE};
        inbox->messages[i] = message_of(&delivery->source, &delivery->vector);
        inbox->messages[i].msg_hdr.msg_control = &delivery->control;
    }
    return inbox;
}

/* Asks for as many messages as lately held `limit` datagrams, so that other threads find work too. */
static void refill(struct inbox *inbox, int fd, u32 limit) {
    u32 wanted = inbox->taken ? (limit * inbox->received + inbox->taken - 1) / inbox->taken : limit;
    for (u32 i = 0; i < wanted; i++)
        inbox->messages[i].msg_hdr.msg_controllen = sizeof(segment_control);
    int received = receive_many(fd, inbox->messages, wanted);
    inbox->received = received > 0 ? (u32)received : 0;
    inbox->next = inbox->taken = 0;
}

/* Cuts up to `limit` datagrams from the messages into `incoming`, and returns how many. */
static u32 take_datagrams(struct inbox *inbox, u32 limit) {
    u32 count = 0;
    for (; count < limit && inbox->next < inbox->received; count++) {
        const message *whole = &inbox->messages[inbox->next];
        struct incoming *in = &inbox->incoming[count];
        u32 left = whole->msg_len - inbox->offset, length = segment_length(whole);
        in->source = inbox->deliveries[inbox->next].source;
        in->datagram = inbox->deliveries[inbox->next].bytes + inbox->offset;
        in->length = length < left ? length : left;
        inbox->offset = length < left ? inbox->offset + length : 0;
        inbox->next += !inbox->offset;
    }
    inbox->taken += count;
    return count;
}

static enum stage dropped(struct endpoint *endpoint, enum drop_reason reason) {
    count_drop(endpoint, reason);
    return DROPPED;
}

static struct peer *sender_of(struct endpoint *endpoint, const struct incoming *in) {
    return find_peer(endpoint, load(in->datagram + AT_SENDER, ID_BYTES));
}

static u16 label_of(const struct incoming *in) {
    return (u16)load(in->datagram + AT_LABEL, 2);
}

/* Checks a datagram's form, and copies the key of a sealed one. */
static enum stage classify(struct endpoint *endpoint, struct outbox *outbox, struct incoming *in) {
    if (in->length < PLAIN_HEADER || in->length > MAX_UNPROTECTED)
        return dropped(endpoint, MALFORMED);
    enum kind kind = in->datagram[AT_KIND];
    if (in->datagram[0] != VERSION || kind < PACKET || kind > CONFIRM)
        return dropped(endpoint, MALFORMED);
    if (!endpoint->id)
        return dropped(endpoint, CLOSED);
    if (!label_of(in))
        return UNPROTECTED;
    if (kind >= HELLO) {
        /* At once, since the next datagram may be in the session that this one starts. */
        take_handshake(endpoint, outbox, in->datagram, in->length, &in->source);
        return HANDSHAKE;
    }
    if (in->length < SEALED_HEADER + TAG_BYTES || in->length > MAX_DATAGRAM)
        return dropped(endpoint, MALFORMED);
    const struct session *session = find_session(sender_of(endpoint, in), label_of(in));
    if (!session)
        return dropped(endpoint, NO_SESSION);
    in->session = session->serial;
    in->decrypt = session->uses_aes ? endpoint->sodium.aes_decrypt : endpoint->sodium.chacha_decrypt;
    memcpy(in->key, session->receive_key, KEY_BYTES);
    return SEALED;
}

static bool decrypt(const struct incoming *in, u8 *out) {
    u8 nonce[NONCE_BYTES];
    write_nonce(nonce, in->datagram);
    return !in->decrypt(out, NULL, NULL, in->datagram + SEALED_HEADER, in->length - SEALED_HEADER,
                        in->datagram, SEALED_HEADER, nonce, in->key);
}

/* These two return whether the datagram has completed a packet in `bytes`. */

static bool accept_unprotected(struct endpoint *endpoint, const struct peer *peer, const struct incoming *in,
                               u8 *bytes, u32 *length) {
    if (!peer || !peer->settings.unprotected || !same_address(&peer->address, &in->source))
        count_drop(endpoint, UNAUTHENTICATED);
    else if (in->datagram[AT_KIND] != PACKET || load(in->datagram + AT_INDEX, 2))
        count_drop(endpoint, MALFORMED);
    else
        return memcpy(bytes, in->datagram + PLAIN_HEADER, *length = in->length - PLAIN_HEADER);
    return false;
}

static bool accept_sealed(struct endpoint *endpoint, struct peer *peer, const struct incoming *in, u8 *bytes,
                          u32 *length) {
    enum kind kind = in->datagram[AT_KIND];
    /* The session may have ended while the lock was free. */
    struct session *session = find_session(peer, label_of(in));
    if (!session || session->serial != in->session) {
        count_drop(endpoint, NO_SESSION);
        return false;
    }
    if (!accept_counter(session, load(in->datagram + AT_COUNTER, 8))) {
        count_drop(endpoint, REPLAYED);
        return false;
    }
    hear(endpoint, peer, session);
    if (kind != data_kind(endpoint, peer)) {
        if (kind != KEEPALIVE)
            count_drop(endpoint, MALFORMED);
        return false;
    }
    *length = in->length - SEALED_HEADER - TAG_BYTES;
    return !load(in->datagram + AT_INDEX, 2) ||
           (*length = reassemble(endpoint, session, in->datagram, bytes, *length));
}

u32 endpoint_receive(struct endpoint *endpoint, struct inbox *inbox, struct outbox *outbox, u32 limit,
                     struct arrival *arrivals, u32 *count) {
    if (inbox->next == inbox->received)
        refill(inbox, endpoint->fd, limit);
    u32 received = take_datagrams(inbox, limit);
    *count = 0;
    if (!received)
        return 0;

    pthread_mutex_lock(&endpoint->lock);
    for (u32 i = 0; i < received; i++)
        inbox->incoming[i].stage = classify(endpoint, outbox, &inbox->incoming[i]);
    pthread_mutex_unlock(&endpoint->lock);

    for (u32 i = 0; i < received; i++)
        if (inbox->incoming[i].stage == SEALED &&
            !decrypt(&inbox->incoming[i], inbox->packets[i] + ARRIVAL_HEADROOM))
            inbox->incoming[i].stage = dropped(endpoint, UNAUTHENTICATED);

    pthread_mutex_lock(&endpoint->lock);
    for (u32 i = 0; i < received; i++) {
        const struct incoming *in = &inbox->incoming[i];
        if (in->stage != SEALED && in->stage != UNPROTECTED)
            continue;
        struct peer *peer = sender_of(endpoint, in);
        u8 *bytes = inbox->packets[i] + ARRIVAL_HEADROOM;
        u32 length;
        if (in->stage == SEALED ? accept_sealed(endpoint, peer, in, bytes, &length)
                                : accept_unprotected(endpoint, peer, in, bytes, &length))
            arrivals[(*count)++] = (struct arrival){peer->settings, bytes, length};
    }
    pthread_mutex_unlock(&endpoint->lock);
    return received;
}
