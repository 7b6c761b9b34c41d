//! Where a vehicle is on its path, and which RSUs must get its packets. No I/O, no clock.
