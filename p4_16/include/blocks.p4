// Macros that repeat code for each 16-byte block of a value, since P4 has no loops. EACH_BLOCK(M) expands to
// M(0) M(1) ..., VALUE_BLOCKS times. The headers, the parser and features/values.p4 use it.
#define BLOCKS_1(M) M(0)
#define BLOCKS_2(M) BLOCKS_1(M) M(1)
#define BLOCKS_3(M) BLOCKS_2(M) M(2)
#define BLOCKS_4(M) BLOCKS_3(M) M(3)
#define BLOCKS_5(M) BLOCKS_4(M) M(4)
#define BLOCKS_6(M) BLOCKS_5(M) M(5)
#define BLOCKS_7(M) BLOCKS_6(M) M(6)
#define BLOCKS_8(M) BLOCKS_7(M) M(7)
#define BLOCKS_9(M) BLOCKS_8(M) M(8)
#define BLOCKS_10(M) BLOCKS_9(M) M(9)
#define BLOCKS_11(M) BLOCKS_10(M) M(10)
#define BLOCKS_12(M) BLOCKS_11(M) M(11)
#define BLOCKS_13(M) BLOCKS_12(M) M(12)
#define BLOCKS_14(M) BLOCKS_13(M) M(13)
#define BLOCKS_15(M) BLOCKS_14(M) M(14)
#define BLOCKS_16(M) BLOCKS_15(M) M(15)
// A cache node's width. It is the most that a stamp's 10 bits of length allow.
#define BLOCKS_63(M) BLOCKS_16(M) \
    M(16) M(17) M(18) M(19) M(20) M(21) M(22) M(23) M(24) M(25) M(26) M(27) M(28) M(29) M(30) M(31) \
    M(32) M(33) M(34) M(35) M(36) M(37) M(38) M(39) M(40) M(41) M(42) M(43) M(44) M(45) M(46) M(47) \
    M(48) M(49) M(50) M(51) M(52) M(53) M(54) M(55) M(56) M(57) M(58) M(59) M(60) M(61) M(62)
#define BLOCKS_PASTE(n, M) BLOCKS_##n(M)
#define BLOCKS_OF(n, M) BLOCKS_PASTE(n, M)
#define EACH_BLOCK(M) BLOCKS_OF(VALUE_BLOCKS, M)
