"""Runs the loops: it gives them memory, spreads paths over workers, and collects the results."""
