"""Passes over recorded programs: they run, simplify, expand or bound them."""
