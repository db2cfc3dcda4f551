"""The share of a 1,000-node network's solve that goes to its matrix product."""

import time

import numpy as np
from timing import machine, seconds

from ddesolve import DDE, solve_dde

NODES = 1000


def main():
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(NODES, NODES)) * 1.5 / np.sqrt(NODES)
    spent = [0.0]

    def network(t, x, z):
        rates = np.tanh(z)
        start = time.perf_counter()
        coupling = weights @ rates
        spent[0] += time.perf_counter() - start
        return coupling - x

    problem, shares = DDE(network, rng.normal(size=NODES), 1, (0, 50)), []
    for _ in range(5):
        spent[0] = 0.0
        total = seconds(lambda: solve_dde(problem, rtol=1e-7))
        shares.append(spent[0] / total)
    print(machine())
    print(f"{np.median(shares):.0%} of {total:.2f} s goes to the matrix product")


if __name__ == "__main__":
    main()
