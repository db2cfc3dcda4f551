"""What every other part uses: checks, times, random numbers, and recordable control flow."""
