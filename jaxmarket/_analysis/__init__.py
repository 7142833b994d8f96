"""What is built on solving: design, estimation, intervals, instruments, rounding and kinks."""
