// What <core.p4> means to the software switch. The packet types are built into its compiler.
#ifndef SOFT_CORE_P4
#define SOFT_CORE_P4

action NoAction() {}

#endif
