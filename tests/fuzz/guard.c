/* Wraps a generated program, which is included first. The runtime keeps frames in large buffers, where
 * AddressSanitizer cannot see a frame's end. So each pass gets heap blocks of just the size it may use. */
#undef p4_program
#include <stdlib.h>

static enum verdict guarded(enum verdict (*pipeline)(struct state *, struct pass *), struct state *state,
                            struct pass *pass) {
    u8 *frame = pass->frame, *out = pass->out, *block = malloc(HEADROOM + pass->length);
    pass->frame = memcpy(block + HEADROOM, frame, pass->length);
    pass->out = malloc(MAX_EMITTED + HEADROOM + pass->length);
    enum verdict verdict = pipeline(state, pass);
    if (verdict == FORWARD)
        memcpy(out, pass->out, pass->out_length);
    free(block);
    free(pass->out);
    pass->frame = frame;
    pass->out = out;
    return verdict;
}

static enum verdict guarded_ingress(struct state *state, struct pass *pass) {
    return guarded(ingress, state, pass);
}

static enum verdict guarded_egress(struct state *state, struct pass *pass) {
    return guarded(egress, state, pass);
}

__attribute__((visibility("default"))) const struct program *p4_program(void) {
    static struct program program;
    program = *unguarded();
    program.ingress = guarded_ingress;
    program.egress = guarded_egress;
    return &program;
}
