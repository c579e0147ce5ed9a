/* A panic aborts, and a stripped binary has no backtrace to give, so nothing reads the unwinding tables. */
/* MIPS has a second set, in .pdr. */
SECTIONS { /DISCARD/ : { *(.eh_frame) *(.pdr) *(.gcc_except_table .gcc_except_table.*) } } INSERT AFTER .text;
