/* The store, the clients and the agents, with what the shim does when each of them calls. */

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
    :: commands?REFUSED_WRITE, stored
    :: d_step {
        commands?READ, _ ->
        if
        :: read_behind != 0 -> read = WITHHELD; read_value = stored
        :: else -> reached_if(read_during_purge, pending_purges != 0); reply_to_read(stored)
        fi
    }
    :: atomic {
        phase == FILLING && commands?[FILL, _] ->
        commands?FILL, _;
        if
        :: has_content = false
        :: has_content = true;
            /* Any of the holders may be too narrow for the value. */
            do
            :: candidate == GENERATIONS -> break
            :: else ->
                candidate++;
                if
                :: HAS(holders, candidate) -> takers = takers | ONLY(candidate)
                :: true
                fi
            od
        fi;
        d_step { candidate = 0; filled() }
    }
    od
}

byte last_write;

#ifdef NO_REFUSE_WRITES
#define TAKES_WRITES true
#else
#define TAKES_WRITES (pending_purges == 0)
#endif

inline write(shares_fill) {
    last_write++;
    commands!WRITE, last_write;
    if
    :: holders != 0 -> withheld = withheld | ONLY(last_write); open_group(shares_fill)
    :: else
    fi
}

/* A write does not wait for the reply to the one before. A fill that is still queued may be unsent or not. */
proctype writers() {
end:
    do
    :: d_step { last_write < WRITES && TAKES_WRITES -> write(false) }
    :: d_step { last_write < WRITES && TAKES_WRITES && phase == FILLING -> write(true) }
    od
}

#ifdef NO_REFUSE_READS
#define TAKES_READS true
#else
#define TAKES_READS (!holds_back_reads)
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
        do
        :: d_step {
            slot < CACHES * PIPES && IS_VALID(slots[slot].stamp) ->
            begin_read();
            end_read(slots[slot].value);
            reached_if(old_value_hit, slots[slot].value < stored);
            reached_if(hit_before_commit, HAS(withheld, slots[slot].value));
            reached_if(inserted_hit, entry[slot / PIPES] > CACHES && slots[slot].value > 0);
            reached_if(hit_after_restart, restarts > 0 && pending_purges == 0 && slots[slot].value > 0);
            slot = 0
        };
            break
        :: slot < CACHES * PIPES -> slot++
        :: slot == CACHES * PIPES -> slot = 0; break
        od
    }
    /* A GET shares the fill that is under way. */
    :: d_step { read == NO_READ && TAKES_READS && phase != IDLE -> begin_read(); read = COALESCED }
    /* Any other read goes to the store, as does a GET when there is no such fill. */
    :: d_step { read == NO_READ && TAKES_READS -> begin_read(); read_store() }
    od
}

byte evictions;
byte registrations;  /* the holders whose registrations are on their way */

#ifdef NO_DECLINE_UNTIL_ALL_PURGED
#define DECLINES(cache) HAS(pending_purges, cache)
#else
#define DECLINES(cache) (HAS(pending_purges, cache) || holds_back_reads)
#endif

inline register(newcomer, shares_fill) {
    registrations = WITHOUT(registrations, ONLY(newcomer));
    if
    :: DECLINES(cache_of[newcomer])
    :: else ->
        reached_if(registration_during_purge, pending_purges != 0);
        holders = holders | ONLY(newcomer);
        open_group(shares_fill)
    fi
}

/* A change to a switch and the call that tells the shim of it are separate steps. */
proctype agents() {
    byte at, generation;
end:
    do
    :: atomic {
        do
        :: d_step {
            at < CACHES && entry[at] == 0 && last_generation < GENERATIONS ->
            insert(at);
            registrations = registrations | ONLY(entry[at]);
            at = 0
        };
            break
        :: d_step {
            at < CACHES && entry[at] != 0 && evictions < EVICTIONS ->
            evictions++;
            evict(at);
            skip_idle_hops();
            at = 0
        };
            break
        :: d_step {
            HAS(WITHOUT(pending_purges, purged), at) ->
            evict(at);
            purged = purged | ONLY(at);
            skip_idle_hops();
            at = 0
        };
            break
        :: d_step {
            HAS(purged, at) ->
            purged = WITHOUT(purged, ONLY(at));
            pending_purges = WITHOUT(pending_purges, ONLY(at));
            holds_back_reads = holds_back_reads && pending_purges != 0;
            at = 0
        };
            break
        :: at < CACHES -> at++
        :: at == CACHES -> at = 0; break
        od
    }
    :: atomic {
        do
        :: d_step { HAS(registrations, generation) -> register(generation, false); generation = 0 };
            break
        :: d_step {
            HAS(registrations, generation) && phase == FILLING ->
            register(generation, true);
            generation = 0
        };
            break
        :: d_step {
            HAS(holders, generation) && entry[cache_of[generation]] != generation ->
            unregister(generation);
            generation = 0
        };
            break
        :: generation < GENERATIONS -> generation++
        :: generation == GENERATIONS -> generation = 0; break
        od
    }
    od
}
