/* The store-first coherence protocol, for one key. docs/simulation.md says what it covers.
 *
 * This file has the bounds and the first state. Each -DNO_... flag in the other files removes one guard, and
 * -DREACH=name fails an assertion where `reached(name)` stands, which shows that the search gets there.
 */

#ifndef SPINES
#define SPINES 1
#endif
#ifndef WRITES
#define WRITES 2
#endif
#ifndef INSERTIONS
#define INSERTIONS 1
#endif
/* A purge does not count as an eviction. */
#ifndef EVICTIONS
#define EVICTIONS 1
#endif
#ifndef RESTARTS
#define RESTARTS 1
#endif
/* Purges without a restart. */
#ifndef PURGES
#define PURGES 0
#endif
/* The set of caches whose switches do not know REPLACE. */
#ifndef OLD_SWITCHES
#define OLD_SWITCHES 0
#endif

/* Cache 0 is the leaf, and the others are spines. */
#define LEAF 0
#define CACHES (1 + SPINES)
#define PIPES 2
/* Generations count from 1 across all caches, so a generation also names a holder. Zero names none. */
#define GENERATIONS (CACHES + INSERTIONS)

/* A set of caches, holders or writes is a byte. */
#define ONLY(member) (1 << (member))
#define HAS(set, member) (((set) & ONLY(member)) != 0)
#define WITHOUT(set, others) ((set) & (255 - (others)))
#define PAIR(one, other) WITHOUT(ONLY(one) | ONLY(other), ONLY(0))
#if GENERATIONS > 7 || WRITES > 7
#error "A set has room for seven generations or writes."
#endif

/* Loop counters and intermediate results. They are dead between steps, and so no part of the state. */
hidden byte cache, each_pipe, holder, each_packet;

#include "monitor.pml"
#include "switches.pml"
#include "network.pml"
#include "shim.pml"
#include "environment.pml"

/* At first every cache holds value 0 at version 1, and the updates that brought it are still about. */
init {
    atomic {
        d_step {
            for (cache : 0 .. CACHES - 1) {
                insert(cache);
                holders = holders | ONLY(entry[cache]);
                for (each_pipe : 0 .. PIPES - 1) {
                    SLOT(cache, each_pipe).stamp = VALID(1)
                }
            }
            version = 1;
            update(holders);
            skip_idle_hops()
        }
        run network();
        run shim();
        run store();
        run writers();
        run reader();
        run agents()
    }
}
