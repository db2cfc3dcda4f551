"""Turns Python arithmetic into machine code. It knows nothing of differential equations.

`capture` records a user's function as a program, by calling a copy of it with stand-ins for
numbers. `llvm.kernel` records a loop that repeats such programs, and compiles it.
"""

import os
import threading

#: Held while the compiler is imported or LLVM is at work. A fork waits for it, since the child
#: would otherwise inherit locks that none of its threads can release.
LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=LOCK.acquire, after_in_parent=LOCK.release, after_in_child=LOCK.release
    )
