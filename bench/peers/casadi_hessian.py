"""CasADi's sparse Hessians of the functions in src/features.rs: SIZE SECONDS SHAPE."""

import os
import sys
import time

import casadi
import numpy as np
from figures import best, report


def main(order: int, seconds: float, shape: str) -> None:
    point = np.cos(np.arange(order, dtype=float))
    start = time.perf_counter()
    x = casadi.SX.sym("x", order)
    if shape == "rosenbrock":
        terms = 100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2
    else:
        terms = (x[1:] ** 2 + x[0] ** 2) ** 2 - 4 * x[1:] + 3
    function = casadi.Function("hessian", [x], [casadi.hessian(casadi.sum1(terms), x)[0]])
    # A buffer evaluates in place, with no conversion to and from Python.
    values = np.zeros(function.nnz_out(0))
    buffer, evaluate = function.buffer()
    buffer.set_arg(0, point.data)
    buffer.set_res(0, values.data)
    evaluate()
    report("plan", [time.perf_counter() - start])
    report("hessian.result", values)
    report("hessian", [best(seconds, evaluate)])
    os._exit(0)  # Freeing the graph takes long.


if __name__ == "__main__":
    main(int(sys.argv[1]), float(sys.argv[2]), sys.argv[3])
