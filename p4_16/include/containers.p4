// Fields that need a PHV container to themselves. A stage writes a container once, so the compiler's habit of
// packing small flags together chains tables that have nothing to do with each other, and costs stages.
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
ALONE("dispatch_shown")
ALONE("dispatch_any_spine")
#if __TARGET_TOFINO__ == 2
// Or the compiler cuts it across the halves of a stateful ALU's output, and then refuses its own choice.
@pa_container_size("ingress", "dispatch_any_spine", 8, 8, 8, 8)
#endif
#endif
