/* An endpoint's settings and peers, and what each tick does to them. */
#include "endpoint.h"

static struct peer **bucket_of(struct endpoint *endpoint, u64 id) {
    return &endpoint->buckets[(id * 0x9e3779b97f4a7c15 >> 32) % BUCKETS];
}

/* A host does not know its switch's id. Only a switch that lists the host answers it. */
struct peer *find_peer(struct endpoint *endpoint, u64 id) {
    if (endpoint->is_host)
        return endpoint->peers;
    struct peer *peer = *bucket_of(endpoint, id);
    while (peer && peer->settings.id != id)
        peer = peer->next_in_bucket;
    return peer;
}

static struct peer *add_peer(struct endpoint *endpoint, u64 id) {
    struct peer *peer = malloc(sizeof *peer), **bucket = bucket_of(endpoint, id);
    if (!peer)
        return NULL;
    *peer = (struct peer){.next = endpoint->peers,
                          .next_in_bucket = *bucket,
                          .settings = {.id = id, .port = endpoint->open_port},
                          .silence = DOWN_AFTER,
                          .oldest_hello = endpoint->serial};
    endpoint->learned++;
    return endpoint->peers = *bucket = peer;
}

struct peer *learn_peer(struct endpoint *endpoint, u64 id) {
    return endpoint->learned < MAX_LEARNED ? add_peer(endpoint, id) : NULL;
}

static void remove_peer(struct endpoint *endpoint, struct peer **at) {
    struct peer *peer = *at, **link = bucket_of(endpoint, peer->settings.id);
    while (*link != peer)
        link = &(*link)->next_in_bucket;
    *link = peer->next_in_bucket;
    *at = peer->next;
    /* Its last handshake must stay a replay. */
    if (peer->oldest_challenge > endpoint->horizon.oldest)
        endpoint->horizon.oldest = peer->oldest_challenge;
    endpoint->learned -= !peer->listed;
    end_sessions(peer);
    free(peer);
}

static bool is_heard(const struct peer *peer) {
    return peer->settings.unprotected || (peer->current && peer->silence < DOWN_AFTER);
}

/* Notes that the peer has shown that it has this session. */
void hear(struct endpoint *endpoint, struct peer *peer, struct session *session) {
    if (peer->listed && !is_heard(peer))
        endpoint->links_changed = true;
    peer->silence = session->silence = 0;
    if (!peer->current || session->serial > peer->current->serial)
        peer->current = session;
}

struct endpoint *endpoint_new(int fd, const struct sodium *sodium, bool is_host) {
    struct endpoint *endpoint = calloc(1, sizeof *endpoint);
    if (!endpoint)
        return NULL;
    pthread_mutex_init(&endpoint->lock, NULL);
    endpoint->fd = fd;
    const char *batching = getenv("DISTCACHE_BATCHING"); /* as in core/runtime/datagrams.py */
    endpoint->segments = can_segment(fd) && !(batching && !strcmp(batching, "0"));
    /* A host reads one batch each time that its socket is readable, so nothing may stay in its inbox. */
    if (endpoint->segments && !is_host)
        allow_coalescing(fd);
    endpoint->sodium = *sodium;
    endpoint->is_host = is_host;
    endpoint->open_port = NO_PORT;
    endpoint->serial = 1;
    return endpoint;
}

void endpoint_free(struct endpoint *endpoint) {
    endpoint_reset(endpoint);
    pthread_mutex_destroy(&endpoint->lock);
    free(endpoint);
}

void endpoint_reset(struct endpoint *endpoint) {
    pthread_mutex_lock(&endpoint->lock);
    while (endpoint->peers)
        remove_peer(endpoint, &endpoint->peers);
    endpoint->id = 0;
    endpoint->open_port = NO_PORT;
    memset(endpoint->reassemblies, 0, sizeof endpoint->reassemblies);
    for (int reason = 0; reason < DROP_REASONS; reason++)
        endpoint->drops[reason] = 0;
    pthread_mutex_unlock(&endpoint->lock);
}

void endpoint_configure(struct endpoint *endpoint, u64 id, u32 open_port) {
    pthread_mutex_lock(&endpoint->lock);
    bool renamed = id != endpoint->id;
    if (renamed)
        endpoint->sodium.random(endpoint->incarnation, INCARNATION_BYTES);
    for (struct peer **at = &endpoint->peers, *peer; (peer = *at);) {
        if (!peer->listed && (renamed || open_port != endpoint->open_port)) {
            remove_peer(endpoint, at);
            continue;
        }
        if (renamed) {
            end_sessions(peer);
            peer->greeted = false;
        }
        at = &peer->next;
    }
    endpoint->id = id;
    endpoint->open_port = open_port;
    pthread_mutex_unlock(&endpoint->lock);
}

static bool has_key(const struct endpoint *endpoint, const u8 *key) {
    for (u32 i = 0; i < endpoint->key_count; i++)
        if (!endpoint->sodium.compare(endpoint->keys[i], key, KEY_BYTES))
            return true;
    return false;
}

void endpoint_set_keys(struct endpoint *endpoint, const char *keys, uint32_t count) {
    pthread_mutex_lock(&endpoint->lock);
    bool first_changed = endpoint->sodium.compare(endpoint->keys[0], keys, KEY_BYTES);
    memcpy(endpoint->keys, keys, count * KEY_BYTES);
    endpoint->key_count = count;
    for (struct peer *peer = endpoint->peers; peer; peer = peer->next)
        for (u32 slot = 0; slot < SESSIONS; slot++) {
            struct session *session = peer->sessions[slot];
            if (session && !has_key(endpoint, session->made_with))
                end_session(peer, slot);
            else if (session && first_changed)
                session->outdated = true;
        }
    endpoint->links_changed = true;
    pthread_mutex_unlock(&endpoint->lock);
}

bool endpoint_set_peer(struct endpoint *endpoint, const struct peer_settings *settings) {
    pthread_mutex_lock(&endpoint->lock);
    struct peer *peer = find_peer(endpoint, settings->id);
    if (peer || (peer = add_peer(endpoint, settings->id))) {
        if (settings->unprotected || !settings->host_address != !peer->settings.host_address)
            end_sessions(peer);
        if (settings->address)
            peer->address = socket_address(settings->address, settings->udp_port);
        endpoint->learned -= !peer->listed;
        peer->settings = *settings;
        peer->listed = true;
        peer->greeted = false;
    }
    pthread_mutex_unlock(&endpoint->lock);
    return peer;
}

void endpoint_remove_peer(struct endpoint *endpoint, u64 id) {
    pthread_mutex_lock(&endpoint->lock);
    struct peer **at = &endpoint->peers;
    while (*at && (*at)->settings.id != id)
        at = &(*at)->next;
    if (*at)
        remove_peer(endpoint, at);
    pthread_mutex_unlock(&endpoint->lock);
}

void endpoint_close_ports(struct endpoint *endpoint, const bool closed[TUNNEL_PORTS]) {
    pthread_mutex_lock(&endpoint->lock);
    memcpy(endpoint->closed, closed, sizeof endpoint->closed);
    pthread_mutex_unlock(&endpoint->lock);
}

bool endpoint_links_changed(struct endpoint *endpoint) {
    return endpoint->links_changed;
}

void endpoint_links(struct endpoint *endpoint, enum link links[TUNNEL_PORTS]) {
    memset(links, 0, TUNNEL_PORTS * sizeof *links);
    pthread_mutex_lock(&endpoint->lock);
    endpoint->links_changed = false;
    for (const struct peer *peer = endpoint->peers; peer; peer = peer->next)
        if (links[peer->settings.port] != HEARD)
            links[peer->settings.port] = is_heard(peer) ? HEARD : SILENT;
    links[endpoint->open_port] = HEARD;
    links[NO_PORT] = NO_TUNNEL;
    pthread_mutex_unlock(&endpoint->lock);
}

bool endpoint_hears(struct endpoint *endpoint, uint64_t id) {
    pthread_mutex_lock(&endpoint->lock);
    const struct peer *peer = find_peer(endpoint, id);
    bool heard = peer && is_heard(peer);
    pthread_mutex_unlock(&endpoint->lock);
    return heard;
}

void endpoint_drops(struct endpoint *endpoint, uint64_t *out) {
    for (int reason = 0; reason < DROP_REASONS; reason++)
        out[reason] = endpoint->drops[reason];
}

/* Sends a keepalive, and calls the peer if it may have lost our session, or that is old. */
static void greet(struct endpoint *endpoint, struct outbox *outbox, struct peer *peer) {
    peer->greeted = endpoint->id && !peer->settings.unprotected && !endpoint->closed[peer->settings.port];
    if (!peer->greeted)
        return;
    const struct session *session = peer->current;
    if (session)
        send_sealed(endpoint, outbox, peer, KEEPALIVE, NULL, 0);
    bool is_settled =
        session && !session->outdated && session->age < RENEW_AFTER && peer->silence < CALL_AFTER;
    if (peer->settings.address && !is_settled)
        send_hello(endpoint, outbox, peer);
}

void endpoint_greet(struct endpoint *endpoint, struct outbox *outbox) {
    pthread_mutex_lock(&endpoint->lock);
    for (struct peer *peer = endpoint->peers; peer; peer = peer->next)
        if (!peer->greeted || endpoint->closed[peer->settings.port])
            greet(endpoint, outbox, peer);
    pthread_mutex_unlock(&endpoint->lock);
}

void endpoint_tick(struct endpoint *endpoint, struct outbox *outbox) {
    pthread_mutex_lock(&endpoint->lock);
    if (++endpoint->ticks % HORIZON_TICKS == 0)
        advance_horizon(&endpoint->horizon, endpoint->serial);
    expire_reassemblies(endpoint);
    for (struct peer **at = &endpoint->peers, *peer; (peer = *at);) {
        bool was_heard = is_heard(peer);
        peer->silence += peer->silence < FORGET_AFTER;
        age_sessions(peer);
        if (peer->listed && was_heard != is_heard(peer))
            endpoint->links_changed = true;
        if (!peer->listed && !peer->current) {
            remove_peer(endpoint, at);
            continue;
        }
        greet(endpoint, outbox, peer);
        at = &peer->next;
    }
    pthread_mutex_unlock(&endpoint->lock);
}
