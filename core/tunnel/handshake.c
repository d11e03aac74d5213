/* The handshake: HELLO, CHALLENGE and CONFIRM, each under a MAC with the cluster's key.
 *
 * Each end makes a session only from a message that repeats a recent nonce of its own, and only once. The
 * callee keeps nothing until the CONFIRM, so a replayed HELLO changes nothing. */
#include "endpoint.h"

/* All three messages have this layout, so an answer is never longer than its cause. */
enum {
    AT_RECEIVER = PLAIN_HEADER,
    AT_FLAGS = AT_RECEIVER + ID_BYTES,
    AT_CALLER_NONCE = AT_FLAGS + 2,
    AT_CALLEE_NONCE = AT_CALLER_NONCE + INCARNATION_BYTES + 8,
    AT_SOURCE = AT_CALLEE_NONCE + INCARNATION_BYTES + 8, /* from where the HELLO came */
    AT_MAC = AT_SOURCE + 6,
    HANDSHAKE_BYTES = AT_MAC + TAG_BYTES,
};

enum { CALLER_IS_HOST = 1, USES_AES = 2, HANDSHAKE_LABEL = 0xffff };

/* BLAKE2b's personalisations, which keep the two uses of the key apart. */
static const u8 FOR_MACS[16] = "tunnel 1 mac", FOR_KEYS[16] = "tunnel 1 keys";

/* A handshake message whose MAC is right. */
struct handshake {
    const u8 *bytes, *key;
    const struct sockaddr_in *source;
    u64 sender, flags;
};

static void write_mac(const struct endpoint *endpoint, u8 *mac, const u8 *bytes, const u8 *key) {
    endpoint->sodium.blake2b(mac, TAG_BYTES, bytes, AT_MAC, key, KEY_BYTES, NULL, FOR_MACS);
}

static const u8 *key_of(const struct endpoint *endpoint, const u8 *bytes) {
    u8 mac[TAG_BYTES];
    for (u32 i = 0; i < endpoint->key_count; i++) {
        write_mac(endpoint, mac, bytes, endpoint->keys[i]);
        if (!endpoint->sodium.compare(mac, bytes + AT_MAC, TAG_BYTES))
            return endpoint->keys[i];
    }
    return NULL;
}

static u64 packed(const struct sockaddr_in *address) {
    return (u64)ntohl(address->sin_addr.s_addr) << 16 | ntohs(address->sin_port);
}

static void draw_nonce(struct endpoint *endpoint, u8 *nonce) {
    memcpy(nonce, endpoint->incarnation, INCARNATION_BYTES);
    store(nonce + INCARNATION_BYTES, 8, endpoint->serial++);
}

static u64 serial_of(const u8 *nonce) {
    return load(nonce + INCARNATION_BYTES, 8);
}

static bool is_fresh(const struct endpoint *endpoint, const u8 *nonce, u64 oldest) {
    u64 serial = serial_of(nonce);
    return !memcmp(nonce, endpoint->incarnation, INCARNATION_BYTES) && serial >= oldest &&
           serial >= endpoint->horizon.oldest && serial < endpoint->serial;
}

/* Starts a message with the fields of the one that it answers, if any. */
static u8 *begin(struct endpoint *endpoint, struct outbox *outbox, const struct sockaddr_in *to,
                 enum kind kind, u64 receiver, const u8 *answered) {
    u8 *bytes = reserve_plain(endpoint, outbox, to, HANDSHAKE_BYTES);
    if (answered)
        memcpy(bytes, answered, AT_MAC);
    else
        memset(bytes, 0, AT_MAC);
    write_header(bytes, kind, endpoint->id, HANDSHAKE_LABEL);
    store(bytes + AT_RECEIVER, ID_BYTES, receiver);
    return bytes;
}

void send_hello(struct endpoint *endpoint, struct outbox *outbox, const struct peer *peer) {
    u8 *hello = begin(endpoint, outbox, &peer->address, HELLO, peer->settings.id, NULL);
    u64 flags = (endpoint->is_host ? CALLER_IS_HOST : 0) | (endpoint->sodium.aes_encrypt ? USES_AES : 0);
    store(hello + AT_FLAGS, 2, flags);
    draw_nonce(endpoint, hello + AT_CALLER_NONCE);
    write_mac(endpoint, hello + AT_MAC, hello, endpoint->keys[0]);
}

/* Both ends derive the session from the CONFIRM, which has both ids, both nonces and the flags. */
static struct session *start_session(struct endpoint *endpoint, struct peer *peer, const u8 *confirm,
                                     const u8 *key, bool is_caller) {
    u16 label = (u16)load(confirm + AT_MAC, 2);
    struct session *session = add_session(endpoint, peer, label ? label : 1);
    if (!session)
        return NULL;
    u8 keys[2][KEY_BYTES];
    endpoint->sodium.blake2b((u8 *)keys, sizeof keys, confirm, AT_MAC, key, KEY_BYTES, NULL, FOR_KEYS);
    memcpy(session->send_key, keys[!is_caller], KEY_BYTES);
    memcpy(session->receive_key, keys[is_caller], KEY_BYTES);
    memcpy(session->made_with, key, KEY_BYTES);
    session->uses_aes = load(confirm + AT_FLAGS, 2) & USES_AES;
    return session;
}

/* Returns whether we take calls from this peer, which is NULL if it is not known yet. Counts a refusal. */
static bool admits(struct endpoint *endpoint, const struct peer *peer, const struct handshake *call) {
    bool is_host = call->flags & CALLER_IS_HOST;
    bool known = peer ? !peer->settings.unprotected && is_host == (peer->settings.host_address != 0)
                      : !is_host && endpoint->open_port != NO_PORT && endpoint->learned < MAX_LEARNED;
    if (!known || endpoint->is_host)
        count_drop(endpoint, UNKNOWN_PEER);
    else if (endpoint->closed[peer ? peer->settings.port : endpoint->open_port])
        count_drop(endpoint, CLOSED);
    else
        return true;
    return false;
}

static void take_hello(struct endpoint *endpoint, struct outbox *outbox, const struct handshake *hello) {
    struct peer *peer = find_peer(endpoint, hello->sender);
    const u8 *nonce = hello->bytes + AT_CALLER_NONCE;
    if (!admits(endpoint, peer, hello))
        return;
    if (peer && !memcmp(nonce, peer->incarnation, INCARNATION_BYTES)) {
        if (serial_of(nonce) < peer->next_hello) {
            count_drop(endpoint, REPLAYED);
            return;
        }
        peer->next_hello = serial_of(nonce) + 1;
    }
    u8 *challenge = begin(endpoint, outbox, hello->source, CHALLENGE, hello->sender, hello->bytes);
    u64 known_flags = CALLER_IS_HOST | (endpoint->sodium.aes_encrypt ? USES_AES : 0);
    store(challenge + AT_FLAGS, 2, hello->flags & known_flags);
    draw_nonce(endpoint, challenge + AT_CALLEE_NONCE);
    store(challenge + AT_SOURCE, 6, packed(hello->source));
    write_mac(endpoint, challenge + AT_MAC, challenge, hello->key);
}

/* The new session is for receiving only, until the callee has used it. If it never does, we call again. */
static void take_challenge(struct endpoint *endpoint, struct outbox *outbox,
                           const struct handshake *challenge) {
    struct peer *peer = find_peer(endpoint, challenge->sender);
    /* This is no sign of a replay: a slow callee answers several HELLOs, and only the first answer counts. */
    if (!peer || !peer->settings.address || peer->settings.unprotected ||
        !is_fresh(endpoint, challenge->bytes + AT_CALLER_NONCE, peer->oldest_hello)) {
        count_drop(endpoint, NO_SESSION);
        return;
    }
    peer->oldest_hello = endpoint->serial;
    u8 *confirm = begin(endpoint, outbox, &peer->address, CONFIRM, challenge->sender, challenge->bytes);
    write_mac(endpoint, confirm + AT_MAC, confirm, challenge->key);
    start_session(endpoint, peer, confirm, challenge->key, true);
}

static void take_confirm(struct endpoint *endpoint, struct outbox *outbox, const struct handshake *confirm) {
    struct peer *peer = find_peer(endpoint, confirm->sender);
    const u8 *ours = confirm->bytes + AT_CALLEE_NONCE, *theirs = confirm->bytes + AT_CALLER_NONCE;
    if (!is_fresh(endpoint, ours, peer ? peer->oldest_challenge : 0) ||
        load(confirm->bytes + AT_SOURCE, 6) != packed(confirm->source)) {
        count_drop(endpoint, REPLAYED);
        return;
    }
    if (!admits(endpoint, peer, confirm) || (!peer && !(peer = learn_peer(endpoint, confirm->sender))))
        return;
    peer->oldest_challenge = serial_of(ours) + 1;
    if (memcmp(peer->incarnation, theirs, INCARNATION_BYTES)) {
        memcpy(peer->incarnation, theirs, INCARNATION_BYTES);
        peer->next_hello = serial_of(theirs) + 1;
    }
    struct session *session = start_session(endpoint, peer, confirm->bytes, confirm->key, false);
    if (!session)
        return;
    if (!peer->settings.address)
        peer->address = *confirm->source;
    hear(endpoint, peer, session);
    send_sealed(endpoint, outbox, peer, KEEPALIVE, NULL, 0);
}

void take_handshake(struct endpoint *endpoint, struct outbox *outbox, const u8 *datagram, u32 length,
                    const struct sockaddr_in *source) {
    if (length != HANDSHAKE_BYTES) {
        count_drop(endpoint, MALFORMED);
        return;
    }
    enum kind kind = datagram[AT_KIND];
    struct handshake taken = {datagram, key_of(endpoint, datagram), source,
                              load(datagram + AT_SENDER, ID_BYTES), load(datagram + AT_FLAGS, 2)};
    u64 receiver = load(datagram + AT_RECEIVER, ID_BYTES);
    bool is_for_us = receiver == endpoint->id || (!receiver && kind == HELLO && taken.flags & CALLER_IS_HOST);
    if (!taken.key)
        count_drop(endpoint, UNAUTHENTICATED);
    else if (!is_for_us || taken.sender == endpoint->id || !taken.sender)
        count_drop(endpoint, UNKNOWN_PEER);
    else if (kind != HELLO && taken.flags & USES_AES && !endpoint->sodium.aes_encrypt)
        count_drop(endpoint, MALFORMED);
    else if (kind == HELLO)
        take_hello(endpoint, outbox, &taken);
    else if (kind == CHALLENGE)
        take_challenge(endpoint, outbox, &taken);
    else
        take_confirm(endpoint, outbox, &taken);
}
