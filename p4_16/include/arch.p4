// Includes the architecture of the chip that is being compiled for: TNA for Tofino 1, T2NA for Tofino 2.
#include <core.p4>
#if __TARGET_TOFINO__ == 2
#include <t2na.p4>
#else
#include <tna.p4>
#endif
