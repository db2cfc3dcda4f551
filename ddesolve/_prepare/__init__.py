"""Turns a problem and its options into a checked equation, a schedule of steps and a model."""
