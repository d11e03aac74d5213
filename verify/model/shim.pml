/* The shim's directory entry for the key, and its queue of commands to the store. */

mtype:command = { WRITE, READ, FILL };
/* A write carries its number. */
chan commands = [WRITES + 2] of { mtype:command, byte };

/* IDLE includes step 3, whose acknowledgements only end the resends. */
mtype:phase = { IDLE, FILLING, INVALIDATING, REPLACING, FALLING_BACK };
mtype:phase phase = IDLE;

byte holders;
byte live;  /* the holders that may be valid, or that a packet in flight could make valid */
byte version;
byte pending_purges;  /* a set of caches */

/* The round under way. */
byte fill_value;
bool is_cacheable;
byte pair_leaf, pair_spine;
#define PAIR WITHOUT(ONLY(pair_leaf) | ONLY(pair_spine), ONLY(0))
byte awaited;
#define AWAITED_STAMP (phase == REPLACING -> VALID(version) : INVALID(version))

/* Sets of writes. */
byte withheld;  /* whose replies wait for a commit */
byte covered;   /* of those, the ones that the fill was queued behind */
byte answered;  /* of those, the ones that the store has carried out */

/* The one read at the shim. */
mtype:read = { NO_READ, AT_STORE, WITHHELD, COALESCED };
mtype:read read = NO_READ;
byte read_behind;  /* the withheld writes that went to the store before it */
byte read_value;

hidden byte each_write, queued, command, argument;

inline reply_to_read(with) {
    end_read(with);
    read = NO_READ;
    read_behind = 0;
    read_value = 0
}

/* Sends the replies to these writes, and to a read that waits for no others. */
inline release(writes) {
    for (each_write : 1 .. WRITES) {
        if
        :: HAS(writes & answered, each_write) -> observe(each_write)
        :: else
        fi
    }
    answered = WITHOUT(answered, writes);
    read_behind = WITHOUT(read_behind, writes);
    withheld = WITHOUT(withheld, writes);
    if
    :: read == WITHHELD && read_behind == 0 -> reached(withheld_read); reply_to_read(read_value)
    :: else
    fi
}

/* Each holder gets a packet of its own. One that visits a leaf and a spine is a special case of two. */
inline send_to_each(targets, each_op, each_stamp, each_value) {
    for (holder : 1 .. GENERATIONS) {
        if
        :: HAS(targets, holder) && cache_of[holder] == LEAF -> send(each_op, each_stamp, each_value, holder, 0)
        :: HAS(targets, holder) && cache_of[holder] != LEAF -> send(each_op, each_stamp, each_value, 0, holder)
        :: else
        fi
    }
    skip
}

inline invalidate(these) {
    awaited = these;
    send_to_each(awaited, INVALIDATE, INVALID(version), 0)
}

inline update(these) {
    live = live | these;
    send_to_each(these, UPDATE, VALID(version), fill_value)
}

inline queue_fill() {
    phase = FILLING;
    covered = withheld;
    commands!FILL, 0
}

inline end_round() {
    phase = IDLE;
    covered = 0;
    awaited = 0;
    fill_value = 0;
    is_cacheable = false;
    pair_leaf = 0;
    pair_spine = 0
}

/* Releases what the fill covers, starts step 3, and queues the fill for the later writes. */
inline commit(to_update) {
    release(covered);
    if
    :: read == COALESCED -> reached(coalesced_read); reply_to_read(fill_value)
    :: else
    fi;
    if
    :: is_cacheable -> update(to_update)
    :: else -> reached(uncacheable_commit)
    fi;
    end_round();
    if
    :: withheld != 0 -> queue_fill()
    :: else
    fi
}

/* Goes on to the next step, if this one awaits nobody. */
inline advance() {
    if
    :: awaited == 0 && phase == INVALIDATING ->
        live = PAIR & holders;
        pair_leaf = (HAS(holders, pair_leaf) -> pair_leaf : 0);
        pair_spine = (HAS(holders, pair_spine) -> pair_spine : 0);
        if
        :: PAIR != 0 ->
            phase = REPLACING;
            awaited = PAIR;
            send(REPLACE, VALID(version), fill_value, pair_leaf, pair_spine)
        :: else -> commit(holders)
        fi
    :: awaited == 0 && phase == REPLACING -> reached(replace_commit); commit(WITHOUT(holders, PAIR))
    :: awaited == 0 && phase == FALLING_BACK -> reached(fallback_commit); commit(holders)
    :: else
    fi;
    skip_idle_hops()
}

/* Acts on a fill's result, once `is_cacheable` and the pair are chosen. */
inline begin_round() {
    version++;
    if
    :: is_cacheable && (covered == 0 || live == 0) -> commit(holders)
    :: else ->
        phase = INVALIDATING;
#ifndef NO_INVALIDATE_EXTRA_SPINES
        invalidate(WITHOUT(live, PAIR))
#else
        awaited = (PAIR == 0 -> live : 0);
        invalidate(awaited)
#endif
    fi;
    advance()
}

/* Forgets the key and releases everything. A fill that is still queued serves only its coalesced read. */
inline drop_directory_entry() {
    reached_if(last_holder_release, answered != 0);
    release(withheld);
    queued = len(commands);
    do
    :: queued == 0 -> break
    :: else ->
        queued--;
        commands?command, argument;
        if
        :: command != FILL -> commands!command, argument
        :: command == FILL && read == COALESCED -> commands!READ, 0; read = AT_STORE
        :: else
        fi
    od;
    if
    :: read == COALESCED -> reply_to_read(fill_value)
    :: else
    fi;
    end_round();
    version = 0
}

inline register(newcomer) {
    holders = holders | ONLY(newcomer);
    if
    :: phase == IDLE -> queue_fill()
    :: else
    fi
}

inline unregister(leaver) {
    holders = WITHOUT(holders, ONLY(leaver));
    live = live & holders;
    awaited = awaited & holders;
    if
    :: holders == 0 -> drop_directory_entry()
    :: else -> advance()
    fi
}

byte restarts;

/* Acknowledgements, the timeout of a REPLACE, and restarts. */
proctype shim() {
    byte number;
end:
    do
    :: atomic {
        awaited != 0 ->
        choose_packet(number);
        d_step {
            if
            :: packets[number].progress == HOPS && packets[number].stamp == AWAITED_STAMP ->
                awaited = WITHOUT(awaited, ONLY(packets[number].leaf) | ONLY(packets[number].spine));
                advance()
            :: else
            fi;
            number = 0
        }
    }
    :: d_step {
        phase == REPLACING ->
        phase = FALLING_BACK;
        invalidate(PAIR & holders);
        advance()
    }
    :: atomic {
        restarts < RESTARTS ->
        restarts++;
        /* The store carries out some of the queued commands, and the rest are lost with the connection. */
        do
        :: commands?WRITE, stored
        :: commands?READ, _
        :: commands?FILL, _
        :: break
        od;
        d_step {
            do
            :: nempty(commands) -> commands?_, _
            :: empty(commands) -> break
            od;
            end_round();
            holders = 0; live = 0; version = 0;
            withheld = 0; answered = 0;
            read = NO_READ; read_behind = 0; read_value = 0; read_floor = 0;
            pending_purges = ONLY(CACHES) - 1
        }
    }
    od
}
