"""Records Python code as a tape of instructions, by running it on stand-ins for numbers."""
