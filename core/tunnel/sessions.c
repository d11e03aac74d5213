/* The sessions of one peer: their life cycle, and the window that refuses replays. */
#include "endpoint.h"

struct session *find_session(const struct peer *peer, u16 label) {
    for (u32 slot = 0; peer && slot < SESSIONS; slot++)
        if (peer->sessions[slot] && peer->sessions[slot]->label == label)
            return peer->sessions[slot];
    return NULL;
}

void end_session(struct peer *peer, u32 slot) {
    if (peer->current == peer->sessions[slot])
        peer->current = NULL;
    free(peer->sessions[slot]);
    peer->sessions[slot] = NULL;
}

void end_sessions(struct peer *peer) {
    for (u32 slot = 0; slot < SESSIONS; slot++)
        end_session(peer, slot);
}

/* The slot with this label, or else a free one, or else that of the oldest session but the current. */
static u32 slot_for(const struct peer *peer, u16 label) {
    u32 chosen = 0;
    u64 oldest = UINT64_MAX;
    for (u32 slot = 0; slot < SESSIONS; slot++) {
        const struct session *session = peer->sessions[slot];
        if (session && session->label == label)
            return slot;
        u64 serial = !session ? 0 : session == peer->current ? UINT64_MAX : session->serial;
        if (serial < oldest) {
            oldest = serial;
            chosen = slot;
        }
    }
    return chosen;
}

/* Returns a session without keys, or NULL if there is no memory. */
struct session *add_session(struct endpoint *endpoint, struct peer *peer, u16 label) {
    struct session *session = calloc(1, sizeof *session);
    if (!session)
        return NULL;
    session->serial = endpoint->serial++;
    session->label = label;
    u32 slot = slot_for(peer, label);
    end_session(peer, slot);
    return peer->sessions[slot] = session;
}

void age_sessions(struct peer *peer) {
    for (u32 slot = 0; slot < SESSIONS; slot++) {
        struct session *session = peer->sessions[slot];
        if (!session)
            continue;
        if (++session->age % HORIZON_TICKS == 0)
            advance_horizon(&session->horizon, session->expected);
        session->silence++;
        /* After handshakes that crossed, each end may send in one session and hear in another. */
        u32 silence = session == peer->current ? peer->silence : session->silence;
        if (silence >= FORGET_AFTER || session->age >= END_AFTER)
            end_session(peer, slot);
    }
}

/* Returns true once for each counter, unless it comes too late. Call it only for an authentic datagram. */
bool accept_counter(struct session *session, u64 counter) {
    u64 word = counter / 64, bit = (u64)1 << counter % 64;
    u64 newest = session->expected ? (session->expected - 1) / 64 : 0;
    if (counter < session->horizon.oldest || counter == UINT64_MAX || word + WINDOW_WORDS <= newest)
        return false;
    for (u64 each = word; each > newest && word - each < WINDOW_WORDS; each--)
        session->window[each % WINDOW_WORDS] = 0;
    if (session->window[word % WINDOW_WORDS] & bit)
        return false;
    session->window[word % WINDOW_WORDS] |= bit;
    if (counter >= session->expected)
        session->expected = counter + 1;
    return true;
}
