#if __TARGET_TOFINO__ != 1
#error <tna.p4> is for the chip "tofino"
#endif
#include <tofino.p4>
