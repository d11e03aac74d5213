/* The shim's directory entry for the key, and its queue of commands to the store.
 *
 * The names are those of servers/coherence/store_first.py and store_first_key.py.
 */

/* A write carries its number. A REFUSED_WRITE is one whose result will be dropped. */
mtype:command = { WRITE, REFUSED_WRITE, READ, FILL };
chan commands = [WRITES + 3] of { mtype:command, byte };

mtype:phase = { IDLE, FILLING, REPLACING };
mtype:phase phase = IDLE;

byte holders;
byte live;  /* the holders that may be valid, or that a packet in flight could make valid */
byte version;

/* The replacement under way. */
byte fill_value;
byte takers, stale, path;
bool has_content;

/* The round under way. A round of updates counts as none, since its acknowledgements only end the resends. */
byte round_stamp, round_holders, awaited;
#define ROUND_REPLACES IS_VALID(round_stamp)

/* The current group and the next, as sets of writes. */
byte withheld;  /* those of both groups, whose replies wait for a commit */
byte covered;   /* of those, the current group's */
byte answered;  /* of those, the ones that the store has carried out */
bool has_next;  /* a new holder opens the next group without a write */

/* The one read at the shim. */
mtype:read = { NO_READ, AT_STORE, WITHHELD, COALESCED };
mtype:read read = NO_READ;
byte read_behind;  /* the withheld writes that went to the store before it */
byte read_value;

byte pending_purges;  /* a set of caches */
byte purged;          /* of those, the ones whose confirmations are on their way */
bool holds_back_reads;

hidden byte each_write, queued, command, argument, path_leaf, path_spine, released;

/* The store's queue. */

inline queue_fill() {
    phase = FILLING;
    covered = withheld;
    has_next = false;
    commands!FILL, 0
}

/* Removes the commands for which `is_dropped` holds, and marks the writes in `refused`. */
inline filter_commands(is_dropped, refused) {
    queued = len(commands);
    do
    :: queued == 0 -> break
    :: else ->
        queued--;
        commands?command, argument;
        command = (command == WRITE && HAS(refused, argument) -> REFUSED_WRITE : command);
        if
        :: is_dropped
        :: else -> commands!command, argument
        fi
    od;
    skip
}

/* Gives the write just queued, or a new holder, a fill that is behind all commands so far. An unsent fill
 * will do, since it goes to the store last. */
inline open_group(fill_is_unsent) {
    if
    :: phase == IDLE -> queue_fill()
    :: phase == FILLING && fill_is_unsent && !has_next ->
        filter_commands(command == FILL, 0);
        queue_fill()
    :: else -> has_next = true
    fi
}

/* Replies. */

inline forget_read() {
    read = NO_READ;
    read_behind = 0;
    read_value = 0;
    read_floor = 0
}

inline reply_to_read(with) {
    end_read(with);
    forget_read()
}

inline read_store() {
    read = AT_STORE;
#ifndef NO_WITHHOLD_READS
    read_behind = withheld;
#endif
    commands!READ, 0
}

/* Sends the replies to these writes, and to a read that waits for no others. */
inline release(writes) {
    released = writes;
    for (each_write : 1 .. WRITES) {
        if
        :: HAS(released & answered, each_write) -> observe(each_write)
        :: else
        fi
    }
    answered = WITHOUT(answered, released);
    read_behind = WITHOUT(read_behind, released);
    withheld = WITHOUT(withheld, released);
    if
    :: read == WITHHELD && read_behind == 0 -> reached(withheld_read); reply_to_read(read_value)
    :: else
    fi
}

/* Rounds. */

/* Each holder gets a packet of its own. One that visits a leaf and a spine is a special case of two. */
inline send_to_each(targets, each_op, each_stamp, each_value) {
    for (holder : 1 .. GENERATIONS) {
        if
        :: HAS(targets, holder) && IN_LEAF(holder) -> send(each_op, each_stamp, each_value, holder, 0)
        :: HAS(targets, holder) && !IN_LEAF(holder) -> send(each_op, each_stamp, each_value, 0, holder)
        :: else
        fi
    }
    skip
}

inline begin_round(with_stamp, these) {
    round_stamp = with_stamp;
    round_holders = these;
    awaited = these
}

inline end_round() {
    begin_round(0, 0)
}

inline invalidate(those) {
    begin_round(INVALID(version), those);
    send_to_each(awaited, INVALIDATE, round_stamp, 0)
}

inline update(those) {
    end_round();
    live = live | those;
    send_to_each(those, UPDATE, VALID(version), fill_value)
}

/* Sets `path_leaf` and `path_spine` to the first holder of each layer, by node and then by generation. */
inline one_of_each_layer(candidates) {
    path_leaf = 0;
    path_spine = 0;
    for (holder : 1 .. GENERATIONS) {
        if
        :: !HAS(candidates, holder) || HAS(OLD_SWITCHES, cache_of[holder])
        :: else ->
            if
            :: IN_LEAF(holder) && path_leaf == 0 -> path_leaf = holder
            :: !IN_LEAF(holder) && (path_spine == 0 || cache_of[holder] < cache_of[path_spine]) ->
                path_spine = holder
            :: else
            fi
        fi
    }
    skip
}

inline replace() {
    reached(replace_sent);
    reached_if(newcomer_on_path, WITHOUT(path, live) != 0);
    begin_round(VALID(version), path);
    live = live | path;
    one_of_each_layer(path);
    send(REPLACE, round_stamp, fill_value, path_leaf, path_spine)
}

/* Replacements. */

inline end_replacement() {
    phase = IDLE;
    covered = 0;
    fill_value = 0;
    has_content = false;
    takers = 0;
    stale = 0;
    path = 0
}

/* Answers the current group, updates the copies that still lack the value, and starts the next fill. */
inline commit() {
    reached_if(shared_round, covered == PAIR(1, 2));
    reached_if(uncacheable_commit, !has_content && covered != 0);
    release(covered);
    if
    :: read == COALESCED -> reached(coalesced_read); reply_to_read(fill_value)
    :: else
    fi;
    if
    :: takers != 0 -> update(takers)
    :: !has_content && live != 0 -> invalidate(live)
    :: else
    fi;
    end_replacement();
    if
    :: has_next && holders != 0 -> reached_if(second_fill_for_newcomer, withheld == 0); queue_fill()
    :: else
    fi
}

/* Sends the round that removes the next old copies, or commits if there are none. */
inline advance() {
#ifdef NO_INVALIDATE_EXTRA_COPIES
    stale = (path != 0 -> stale & path : stale);
#endif
    if
    :: WITHOUT(stale, path) != 0 ->
        reached_if(extra_copy_invalidated, (stale & path) != 0);
        invalidate(WITHOUT(stale, path))
    :: stale != 0 && WITHOUT(stale, path) == 0 -> replace()
    :: else -> commit()
    fi
}

/* Acts on a fill's result, once `has_content` and `takers` are chosen. */
inline filled() {
    phase = REPLACING;
    fill_value = stored;
    version++;
    stale = (covered != 0 -> live : 0);
    one_of_each_layer(takers);
    path = (HAS(OLD_SWITCHES, LEAF) -> 0 : PAIR(path_leaf, path_spine));
    advance();
    skip_idle_hops()
}

/* Stops waiting for these holders, and goes on if the round waits for no others. */
inline stop_awaiting(done) {
    awaited = WITHOUT(awaited, done);
    if
    :: round_holders != 0 && awaited == 0 ->
        stale = WITHOUT(stale, round_holders);
        if
        :: ROUND_REPLACES -> takers = WITHOUT(takers, round_holders)
        :: else -> live = WITHOUT(live, WITHOUT(round_holders, takers))
        fi;
        end_round();
        if
        :: phase == REPLACING -> advance(); skip_idle_hops()
        :: else
        fi
    :: else
    fi
}

/* Holders. */

inline drop_directory_entry() {
    end_replacement();
    end_round();
    has_next = false;
    holders = 0;
    live = 0;
    version = 0;
#ifndef NO_IGNORE_OLD_FILL
    /* The result of a fill that is still queued will not count. */
    filter_commands(command == FILL, 0)
#endif
}

inline unregister(leaver) {
    holders = WITHOUT(holders, ONLY(leaver));
    live = live & holders;
    takers = takers & holders;
    stale = stale & holders;
    path = path & holders;
    stop_awaiting(ONLY(leaver));
    if
    :: holders == 0 ->
        reached_if(last_holder_release, answered != 0);
        release(withheld);
        drop_directory_entry();
        if
        :: read == COALESCED -> reached(coalesced_read_to_store); read_store()
        :: else
        fi
    :: else
    fi
}

/* Purges, as in servers/shim.py and servers/coherence/purges.py. */

/* Refuses all that waits, forgets every copy, and has every cache purged. */
inline purge_caches(store_may_be_ahead) {
    holds_back_reads = holds_back_reads || store_may_be_ahead;
    pending_purges = ONLY(CACHES) - 1;
    /* The confirmation of an earlier purge does not count. */
    purged = 0;
    if
    :: read == COALESCED || read_behind != 0 -> filter_commands(command == READ, 0); forget_read()
    :: else
    fi;
    filter_commands(false, withheld);
    withheld = 0;
    answered = 0;
    drop_directory_entry()
}

/* The store carries out some of the queued commands. The rest, and all results, go with the connection. */
inline lose_connection() {
    do
    :: commands?WRITE, stored
    :: commands?REFUSED_WRITE, stored
    :: commands?READ, _
    :: commands?FILL, _
    :: break
    od;
    forget_read();
    d_step { filter_commands(true, 0) }
}

byte restarts, purges;

#ifdef NO_ACK_STAMP_CHECK
#define IS_OF_ROUND(packet) true
#else
#define IS_OF_ROUND(packet) (packet.stamp == round_stamp)
#endif
#define VISITED(packet) PAIR(packet.leaf, packet.spine)
#define IS_AWAITED_ACK(packet) \
    (packet.progress == HOPS && IS_OF_ROUND(packet) && (VISITED(packet) & awaited) != 0)

#ifdef NO_HOLD_BACK_AFTER_PURGE
#define STORE_IS_AHEAD false
#else
#define STORE_IS_AHEAD (withheld != 0)
#endif
#ifdef NO_HOLD_BACK_AFTER_RESTART
#define MAY_HAVE_LEFT_STORE_AHEAD false
#else
#define MAY_HAVE_LEFT_STORE_AHEAD true
#endif

/* Acknowledgements, the timeout of a REPLACE, restarts and purges. */
proctype shim() {
    byte number;
end:
    do
    :: atomic {
        awaited != 0 ->
        do
        :: d_step {
            number < sent && IS_AWAITED_ACK(packets[number]) ->
            reached_if(replace_commit, ROUND_REPLACES);
            stop_awaiting(VISITED(packets[number]));
            number = 0
        };
            break
        :: number < sent -> number++
        :: number == sent -> number = 0; break
        od
    }
    /* The fallback invalidates those of the path that are stale. The REPLACE may still arrive. */
    :: d_step {
        ROUND_REPLACES ->
        reached_if(fallback, stale != 0);
        path = 0;
#ifdef NO_INVALIDATE_ON_FALLBACK
        stale = 0;
#endif
        end_round();
        advance();
        skip_idle_hops()
    }
    :: atomic {
        restarts < RESTARTS ->
        lose_connection();
        d_step { restarts++; purge_caches(MAY_HAVE_LEFT_STORE_AHEAD) }
    }
#if PURGES > 0
    /* A purge without a restart follows the loss of the store, or a change that leaves it connected. */
    :: atomic {
        purges < PURGES ->
        if
        :: lose_connection()
        :: true
        fi;
        d_step { purges++; purge_caches(STORE_IS_AHEAD) }
    }
#endif
    od
}
