"""Turns a tape into machine code, with LLVM."""
