"""The loops, the stored past, and the spreading of paths over workers.

There are two loops. `aligned` takes fixed steps that line up with the delays, for many paths side
by side. `free` takes any steps, for one path. Both are written on `ddesolve._ops`, so the Python
engine runs the very code that the compiled engine records.
"""
