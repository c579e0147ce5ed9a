/* A panic aborts, and a stripped binary has no backtrace to give, so nothing reads the unwinding tables. */
SECTIONS { /DISCARD/ : { *(.eh_frame) *(.gcc_except_table .gcc_except_table.*) } } INSERT AFTER .text;
