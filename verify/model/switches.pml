/* The key's table entry in each switch and its slot in each pipe, as in p4_16/features/cache.p4. */

/* A stamp has its version above its valid bit. */
#define INVALID(version) (2 * (version))
#define VALID(version) (2 * (version) + 1)
#define IS_VALID(stamp) ((stamp) % 2 == 1)

typedef Slot {
    byte stamp;
    byte value
}

byte entry[CACHES];  /* the slot's generation, or zero while the key has no table entry */
Slot slots[CACHES * PIPES];
#define SLOT(cache, pipe) slots[(cache) * PIPES + (pipe)]

byte last_generation;
byte cache_of[GENERATIONS + 1];
#define IN_LEAF(generation) (cache_of[generation] == LEAF)

#ifdef NO_GENERATION_CHECK
#define NAMES_SLOT(generation) (entry[cache_of[generation]] != 0)
#else
#define NAMES_SLOT(generation) (entry[cache_of[generation]] == generation)
#endif

#ifdef NO_VERSION_CHECK
#define SUPERSEDES(offered, present) (offered != present)
#else
#define SUPERSEDES(offered, present) (offered > present)
#endif

inline insert(into) {
    last_generation++;
    cache_of[last_generation] = into;
    entry[into] = last_generation
}

/* Nothing reads a slot that has no entry, so the model zeroes it here and not at the next insertion. */
inline evict(from) {
    entry[from] = 0;
    for (each_pipe : 0 .. PIPES - 1) {
        SLOT(from, each_pipe).stamp = 0;
        SLOT(from, each_pipe).value = 0
    }
}
