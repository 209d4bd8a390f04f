//! Moves bytes between memory and a file or block device.
