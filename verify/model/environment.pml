/* The store, the clients and the agents, with what the shim does when each of them calls. */

#define MAY_PAIR(generation) (HAS(holders, generation) && !HAS(OLD_SWITCHES, cache_of[generation]))

/* Carries out the commands in order, and hands each result to the shim. */
proctype store() {
    byte candidate;
end:
    do
    :: d_step {
        commands?WRITE, stored ->
        if
        :: HAS(withheld, stored) ->
            answered = answered | ONLY(stored);
#ifdef NO_WITHHOLD_WRITES
            observe(stored)
#endif
        :: else -> observe(stored)
        fi
    }
    :: d_step {
        commands?READ, _ ->
        if
        :: read_behind != 0 -> read = WITHHELD; read_value = stored
        :: else -> reply_to_read(stored)
        fi
    }
    :: atomic {
        commands?FILL, _ ->
        fill_value = stored;
        if
        :: is_cacheable = false
        :: is_cacheable = true;
            /* Any pair may be chosen, also a smaller or an empty one. */
            do
            :: candidate == GENERATIONS -> break
            :: else ->
                candidate++;
                if
                :: MAY_PAIR(candidate) && cache_of[candidate] == LEAF -> pair_leaf = candidate
                :: MAY_PAIR(candidate) && cache_of[candidate] != LEAF -> pair_spine = candidate
                :: true
                fi
            od
        fi;
        d_step { candidate = 0; begin_round() }
    }
    od
}

byte last_write;

/* A write does not wait for the reply to the one before. */
proctype writers() {
end:
    do
    :: d_step {
        last_write < WRITES && pending_purges == 0 ->
        last_write++;
        commands!WRITE, last_write;
        if
        :: holders != 0 ->
            withheld = withheld | ONLY(last_write);
            if
            :: phase == IDLE -> queue_fill()
            :: else
            fi
        :: else
        fi
    }
    od
}

#ifdef NO_REFUSE_READS
#define TAKES_READS true
#else
#define TAKES_READS (pending_purges == 0)
#endif

#ifndef HIT_SLOT
#define HIT_SLOT 0
#endif

/* Reads without end, one at a time. That is enough: a read changes nothing that another depends on, and a
 * violation takes only one read that begins after another operation has ended.
 *
 * A read begins at the pipe or shim that answers it, which is the latest and so the strictest moment. This
 * covers every route there, such as a miss in a spine and then a hit in the leaf. */
proctype reader() {
    byte slot;
end:
    do
    :: atomic {
        read == NO_READ ->
        select (slot : 0 .. CACHES * PIPES - 1);
        d_step {
            if
            :: IS_VALID(slots[slot].stamp) ->
                begin_read();
                end_read(slots[slot].value);
                reached_if(new_value_hit, slot == HIT_SLOT && slots[slot].value == WRITES);
                reached_if(inserted_hit, entry[slot / PIPES] > CACHES && slots[slot].value > 0);
                reached_if(hit_after_restart, restarts > 0 && pending_purges == 0 && slots[slot].value > 0)
            :: else
            fi;
            slot = 0
        }
    }
    /* A GET shares the fill that is under way. */
    :: d_step { read == NO_READ && TAKES_READS && phase != IDLE -> begin_read(); read = COALESCED }
    /* Any other read goes to the store, as does a GET when there is no such fill. */
    :: d_step {
        read == NO_READ && TAKES_READS ->
        begin_read();
        read = AT_STORE;
#ifndef NO_WITHHOLD_READS
        read_behind = withheld;
#endif
        commands!READ, 0
    }
    od
}

byte evictions;
byte registrations;  /* the holders whose registrations are on their way */
byte purged;         /* a set of caches, whose confirmations are on their way */
byte purged_for;     /* the restart that those answer */

#ifdef NO_DECLINE_UNTIL_ALL_PURGED
#define DECLINES(cache) HAS(pending_purges, cache)
#else
#define DECLINES(cache) (pending_purges != 0)
#endif

/* A change to a switch and the call that tells the shim of it are separate steps. */
proctype agents() {
    byte at, generation;
end:
    do
    :: atomic {
        select (at : 0 .. CACHES - 1);
        if
        :: d_step {
            entry[at] == 0 && last_generation < GENERATIONS ->
            insert(at);
            registrations = registrations | ONLY(entry[at]);
            skip_idle_hops()
        }
        :: d_step { entry[at] != 0 && evictions < EVICTIONS -> evictions++; evict(at); skip_idle_hops() }
        :: d_step {
            HAS(pending_purges, at) && !(purged_for == restarts && HAS(purged, at)) ->
            evict(at);
            purged = (purged_for == restarts -> purged : 0) | ONLY(at);
            purged_for = restarts;
            skip_idle_hops()
        }
        :: d_step {
            purged_for == restarts && HAS(purged, at) ->
            purged = WITHOUT(purged, ONLY(at));
            pending_purges = WITHOUT(pending_purges, ONLY(at))
        }
        :: else
        fi;
        at = 0
    }
    :: atomic {
        select (generation : 1 .. GENERATIONS);
        if
        :: d_step {
            HAS(registrations, generation) ->
            registrations = WITHOUT(registrations, ONLY(generation));
            if
            :: !DECLINES(cache_of[generation]) -> register(generation)
            :: else
            fi
        }
        :: d_step {
            HAS(holders, generation) && entry[cache_of[generation]] != generation -> unregister(generation)
        }
        :: else
        fi;
        generation = 0
    }
    od
}
