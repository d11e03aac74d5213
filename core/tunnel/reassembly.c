/* Joins fragments, in a ring of buffers. Only authentic fragments come here, and none comes twice. */
#include "endpoint.h"

static void give_up(struct endpoint *endpoint, struct reassembly *reassembly) {
    if (reassembly->session)
        count_drop(endpoint, INCOMPLETE);
    reassembly->session = 0;
}

/* Returns the buffer of this packet. A new packet takes the oldest. */
static u32 buffer_for(struct endpoint *endpoint, u64 session, u64 first_counter, u32 count) {
    for (u32 age = 0; age < REASSEMBLIES; age++) {
        u32 at = (endpoint->newest_reassembly - age) % REASSEMBLIES;
        const struct reassembly *each = &endpoint->reassemblies[at];
        if (each->session == session && each->first_counter == first_counter && each->count == count)
            return at;
    }
    u32 at = ++endpoint->newest_reassembly % REASSEMBLIES;
    give_up(endpoint, &endpoint->reassemblies[at]);
    endpoint->reassemblies[at] = (struct reassembly){session, first_counter, endpoint->ticks, count,
                                                     .missing = (1u << count) - 1};
    return at;
}

/* Takes the fragment in `bytes`. If it completes a packet, puts that there and returns its length; else 0. */
u32 reassemble(struct endpoint *endpoint, const struct session *session, const u8 *datagram, u8 *bytes,
               u32 length) {
    u32 index = datagram[AT_INDEX], count = datagram[AT_COUNT], start = index * FRAGMENT_BYTES;
    bool is_last = index + 1 == count;
    if (count < 2 || count > MAX_FRAGMENTS || index >= count || start + length > MAX_PACKET ||
        (is_last ? !length : length != FRAGMENT_BYTES)) {
        count_drop(endpoint, MALFORMED);
        return 0;
    }
    u32 at = buffer_for(endpoint, session->serial, load(datagram + AT_COUNTER, 8) - index, count);
    struct reassembly *reassembly = &endpoint->reassemblies[at];
    memcpy(endpoint->reassembled[at] + start, bytes, length);
    if (is_last)
        reassembly->length = start + length;
    if (reassembly->missing &= ~(1u << index))
        return 0;
    reassembly->session = 0;
    memcpy(bytes, endpoint->reassembled[at], reassembly->length);
    return reassembly->length;
}

void expire_reassemblies(struct endpoint *endpoint) {
    for (u32 at = 0; at < REASSEMBLIES; at++)
        if (endpoint->ticks - endpoint->reassemblies[at].started > REASSEMBLY_TICKS)
            give_up(endpoint, &endpoint->reassemblies[at]);
}
