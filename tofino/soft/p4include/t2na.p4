#if __TARGET_TOFINO__ != 2
#error <t2na.p4> is for the chip "tofino2"
#endif
#include <tofino.p4>
