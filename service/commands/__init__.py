"""The parts of the `nestrisk` command. They import late, so that it starts fast."""
