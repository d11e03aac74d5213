/* One end of any number of tunnels, on one UDP socket. docs/tunnels.md gives the format and the handshake.
 *
 * Any thread may call an endpoint, with an inbox and an outbox of its own. The endpoint's lock is not held
 * while data is encrypted or decrypted, or during a system call, unless an outbox fills up. */
#pragma once

#include "batches.h"

#pragma GCC visibility push(default)
#include "tunnel_api.h"
#pragma GCC visibility pop

enum {
    TICK_MS = 100,
    TUNNEL_PORTS = 512,
    NO_PORT = TUNNEL_PORTS - 1,
    MAX_PACKET = 10240,
    MAX_ARRIVALS = 64,
    ARRIVAL_HEADROOM = 128,
};

/* core/tunnel/endpoint.py has the same list. */
enum drop_reason {
    UNAUTHENTICATED,
    REPLAYED,
    MALFORMED,
    UNKNOWN_PEER,
    NO_SESSION,
    INCOMPLETE,
    CLOSED,
    UNSENT,
    DROP_REASONS,
};

enum link { NO_TUNNEL, SILENT, HEARD };

/* A whole packet from a peer. It has ARRIVAL_HEADROOM before it, and lasts until its inbox is used again. */
struct arrival {
    struct peer_settings from;
    u8 *bytes;
    u32 length;
};

struct inbox *inbox_new(void);
struct outbox *outbox_new(void);
/* Encrypts and sends all that waits. Endpoints must outlive what they have put into an outbox. */
void outbox_flush(struct outbox *outbox);

/* It is silent until it has keys and an id. */
struct endpoint *endpoint_new(int fd, const struct sodium *sodium, bool is_host);
void endpoint_free(struct endpoint *endpoint);
/* Forgets all but the keys. */
void endpoint_reset(struct endpoint *endpoint);
void endpoint_configure(struct endpoint *endpoint, u64 id, u32 open_port);
/* Returns false if there is no memory. */
bool endpoint_set_peer(struct endpoint *endpoint, const struct peer_settings *settings);
void endpoint_remove_peer(struct endpoint *endpoint, u64 id);
/* The peers of a closed port get neither keepalives nor handshakes, so they see the link go down. */
void endpoint_close_ports(struct endpoint *endpoint, const bool closed[TUNNEL_PORTS]);
/* Returns whether a link may have changed since the last `endpoint_links`. */
bool endpoint_links_changed(struct endpoint *endpoint);
void endpoint_links(struct endpoint *endpoint, enum link links[TUNNEL_PORTS]);

/* To be called every TICK_MS. A tick that is missed is not made up for, so a stall times nothing out. */
void endpoint_tick(struct endpoint *endpoint, struct outbox *outbox);
/* Does not wait for the next tick to call the peers that a change of settings has brought within reach. */
void endpoint_greet(struct endpoint *endpoint, struct outbox *outbox);
/* Reads up to `limit` datagrams, and returns how many. `*count` of them have completed an arrival.
 * After a full batch, a switch's inbox may hold more, though the socket is not readable. */
u32 endpoint_receive(struct endpoint *endpoint, struct inbox *inbox, struct outbox *outbox, u32 limit,
                     struct arrival *arrivals, u32 *count);

/* Sends `packet` to a switch, or its UDP payload to a host. `payload_of` returns NULL if it has none.
 * Returns false if the port has no such peer, or no session with it. */
typedef const u8 *payload_function(const u8 *packet, u32 *length);
bool endpoint_send(struct endpoint *endpoint, struct outbox *outbox, u64 id, u32 port, const u8 *packet,
                   u32 length, payload_function *payload_of);
