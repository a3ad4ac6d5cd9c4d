"""What every layer builds on: arrays, rounds of blocks, their codec, and compiled kernels."""
