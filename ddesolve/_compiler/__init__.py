"""Turns Python arithmetic into machine code. It knows nothing of differential equations.

`capture` records a user's function as a `Program`, by calling it with stand-ins for numbers.
`kernel` records a loop that replays such programs, and compiles it with LLVM.
"""
