/* The property: the key is linearizable, and an acknowledged write is in the store.
 *
 * Write n stores the value n, and writes are numbered in the order in which they go to the store. So a
 * history is linearizable if no read returns less than was returned or acknowledged before it began.
 */

byte stored;      /* the value in the store */
byte observed;    /* the greatest value that was returned or acknowledged so far */
byte read_floor;  /* what `observed` was when the read under way began */

inline observe(seen) {
    assert(seen <= stored);
    observed = (seen > observed -> seen : observed)
}

inline begin_read() {
    read_floor = observed
}

inline end_read(returned) {
    assert(returned >= read_floor);
    observe(returned);
    read_floor = 0
}

/* The states that -DREACH can ask for. */
mtype:goal = {
    nothing, replace_sent, replace_commit, fallback, late_replace, extra_copy_invalidated, shared_round,
    uncacheable_commit, newcomer_on_path, second_fill_for_newcomer, last_holder_release, coalesced_read,
    coalesced_read_to_store, withheld_read, old_value_hit, hit_before_commit, inserted_hit, hit_after_restart,
    read_during_purge, registration_during_purge
};
#ifndef REACH
#define REACH nothing
#endif
/* It stays false. Its name in pan's report tells a goal from a real error. */
bool may_go_on;
#define reached_if(goal, condition) assert(may_go_on || REACH != goal || !(condition))
#define reached(goal) reached_if(goal, true)
