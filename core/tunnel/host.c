/* A host's end of a tunnel. It calls one switch, and exchanges bare UDP payloads with it. */
#include "tunnel.h"

#include <stdlib.h>

struct host {
    struct endpoint *endpoint;
    struct inbox *inbox;
    struct outbox *outbox;
    bool owns_endpoint;
};

struct host *host_new(int fd, const struct sodium *sodium, uint64_t id, uint32_t address, uint16_t udp_port) {
    struct host *host = malloc(sizeof *host);
    if (!host)
        return NULL;
    *host = (struct host){endpoint_new(fd, sodium, true), inbox_new(), outbox_new(), true};
    struct peer_settings peer = {.address = address, .udp_port = udp_port};
    if (!host->endpoint || !host->inbox || !host->outbox || !endpoint_set_peer(host->endpoint, &peer)) {
        host_free(host);
        return NULL;
    }
    endpoint_configure(host->endpoint, id, NO_PORT);
    return host;
}

struct host *host_share(struct host *first) {
    struct host *host = malloc(sizeof *host);
    if (!host)
        return NULL;
    *host = (struct host){first->endpoint, inbox_new(), outbox_new(), false};
    if (host->inbox && host->outbox)
        return host;
    host_free(host);
    return NULL;
}

void host_free(struct host *host) {
    if (host->owns_endpoint && host->endpoint)
        endpoint_free(host->endpoint);
    free(host->inbox);
    free(host->outbox);
    free(host);
}

struct endpoint *host_endpoint(struct host *host) {
    return host->endpoint;
}

void host_tick(struct host *host) {
    endpoint_tick(host->endpoint, host->outbox);
    outbox_flush(host->outbox);
}

uint32_t host_receive(struct host *host, char *out, uint32_t *ends) {
    struct arrival arrivals[MAX_ARRIVALS];
    u32 count, end = 0;
    endpoint_receive(host->endpoint, host->inbox, host->outbox, MAX_ARRIVALS, arrivals, &count);
    outbox_flush(host->outbox);
    for (u32 i = 0; i < count; i++) {
        memcpy(out + end, arrivals[i].bytes, arrivals[i].length);
        ends[i] = end += arrivals[i].length;
    }
    return count;
}

uint32_t host_send(struct host *host, const char *payloads, const uint32_t *lengths, uint32_t count) {
    u32 refused = 0;
    for (u32 i = 0; i < count; payloads += lengths[i++])
        refused += !endpoint_send(host->endpoint, host->outbox, 0, 0, (const u8 *)payloads, lengths[i], NULL);
    outbox_flush(host->outbox);
    return refused;
}
