// Tells the Tofino compiler which fields need a PHV container to themselves. It changes no behaviour.
// A stage writes a container only once. When the compiler packs small flags together, unrelated tables come
// to depend on each other, which costs stages.
//
// The compiler drops a pragma that stands before a constant: include this file right before a struct.
#define ALONE(field) @pa_solitary("ingress", field)

ALONE("meta.task")
ALONE("meta.upward")
ALONE("ig_intr_md_for_tm.bypass_egress")

#ifdef HAS_CACHE
ALONE("meta.listed")
ALONE("hot_keys_hot")
ALONE("hot_keys_seen0")
ALONE("hot_keys_seen1")
IF_ALL_ROWS(ALONE("hot_keys_seen2"))
ALONE("telemetry_reply")
#endif

#ifdef IS_CLIENT_LEAF
ALONE("dispatch_pinned")
ALONE("dispatch_way")
ALONE("dispatch_spine_only")
ALONE("dispatch_shown")
ALONE("dispatch_any_spine")
#ifdef THIRD_LAYER
ALONE("dispatch_third_layer_has_third")
#endif
#if __TARGET_TOFINO__ == 2
// Without this the compiler splits the field across the halves of a stateful ALU's output, and then rejects
// its own choice.
@pa_container_size("ingress", "dispatch_any_spine", 8, 8, 8, 8)
#endif
#endif
