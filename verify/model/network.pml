/* Coherence packets and their paths, as in p4_16/features/coherence.p4.
 *
 * The network forgets no packet. It records how far the foremost copy has come, and a copy may take any hop
 * up to there, at any time, any number of times, or never. That is every loss, duplication, delay and
 * reordering, and every resend.
 */

mtype:op = { INVALIDATE, UPDATE, REPLACE };

/* A hop is a visit to one pipe. The path has four legs, and only an INSTALL acts on the last two. */
#define LEAF_UP 0
#define SPINE_UP 1
#define SPINE_DOWN 2
#define LEAF_DOWN 3
#define HOPS (4 * PIPES)

typedef Packet {
    mtype:op op;
    byte stamp;
    byte value;
    byte leaf;     /* the generation in the leaf, or zero */
    byte spine;    /* the generation in one spine, or zero */
    byte progress  /* the hops that some copy has taken; at HOPS, it is an ACK */
}

/* A replacement sends one REPLACE, and each holder two other packets. Spin reports an index beyond this. */
#define PACKETS (CACHES + WRITES * (2 * GENERATIONS + 1) + INSERTIONS * GENERATIONS)
Packet packets[PACKETS];
byte sent;

inline send(kind, with_stamp, with_value, to_leaf, to_spine) {
    packets[sent].op = kind;
    packets[sent].stamp = with_stamp;
    packets[sent].value = with_value;
    packets[sent].leaf = to_leaf;
    packets[sent].spine = to_spine;
    sent++
}

/* What `plan_hop` has found: the slot that the hop visits, the stamp that it offers, and if that applies. */
hidden byte leg, named, visited, offer, applies;

inline plan_hop(packet, hop) {
    leg = hop / PIPES;
    named = (leg == LEAF_UP || leg == LEAF_DOWN -> packet.leaf : packet.spine);
    visited = cache_of[named] * PIPES + hop % PIPES;
    offer = packet.stamp;
    if
    :: packet.op != REPLACE && leg > SPINE_UP -> named = 0
    :: packet.op == REPLACE && leg <= SPINE_UP ->
        if
        :: leg == SPINE_UP || packet.spine == 0 ->
#ifndef NO_INVALIDATE_ALL_PIPES
            /* Of the last holder's pipes, only the last takes the value at once. */
            offer = (hop % PIPES == PIPES - 1 -> offer : offer - 1)
#else
            skip
#endif
        :: else ->
#ifndef NO_INVALIDATE_LEAF
            offer = offer - 1
#else
            named = 0
#endif
        fi
    :: else
    fi;
    applies = (named != 0 && NAMES_SLOT(named) && SUPERSEDES(offer, slots[visited].stamp))
}

/* Moves each packet past the hops that would change nothing. This saves states and hides no behaviour, since
 * a copy may still take those hops later. */
inline skip_idle_hops() {
    for (each_packet : 0 .. sent - 1) {
        do
        :: packets[each_packet].progress == HOPS -> break
        :: else ->
            plan_hop(packets[each_packet], packets[each_packet].progress);
            if
            :: applies -> break
            :: else -> packets[each_packet].progress++
            fi
        od
    }
    skip
}

/* Moves on to the next hop that a copy may take and that changes a slot, or to `number == sent`. */
inline find_hop() {
    do
    :: number == sent -> break
    :: else ->
        if
        :: hop > packets[number].progress || hop == HOPS -> number++; hop = 0
        :: else ->
            plan_hop(packets[number], hop);
            if
            :: applies -> break
            :: else -> hop++
            fi
        fi
    od;
    skip
}

/* Whether this is a REPLACE, and the invalidation of the fallback has followed it. */
#define WAS_GIVEN_UP(index) \
    (packets[index].op == REPLACE && index + 1 < sent && packets[index + 1].stamp == packets[index].stamp - 1)

proctype network() {
    byte number, hop;
end:
    do
    :: atomic {
        do
        :: d_step { find_hop() };
            if
            :: number == sent -> break
            :: number < sent -> hop++
            :: d_step {
                number < sent ->
                plan_hop(packets[number], hop);
                reached_if(late_replace, IS_VALID(offer) && WAS_GIVEN_UP(number));
                slots[visited].stamp = offer;
                slots[visited].value = (IS_VALID(offer) -> packets[number].value : 0);
                skip_idle_hops()
            };
                goto moved
            fi
        od;
moved:
        number = 0;
        hop = 0
    }
    od
}
