"""Jitted JAX in double precision as an entrant: MODEL SIZE CASE SECONDS."""

import sys
import time

import jax
import jax_models
import numpy as np
from figures import best, peak_memory, report


def main(model: str, size: int, case: str, seconds: float) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    _, x, v = map(jax.device_put, np.loadtxt(case, ndmin=2))
    function, passive = jax_models.MODELS[model](size)
    # As an argument, passive data is neither embedded in the program nor folded by the compiler.
    data = jax.device_put(passive)

    start = time.perf_counter()
    gradient = jax.jit(jax.value_and_grad(function)).lower(x, data).compile()
    record = time.perf_counter() - start
    value, slopes = jax.block_until_ready(gradient(x, data))
    report("first", [time.perf_counter() - start])
    report("record", [record])
    report("memory", [peak_memory()])
    report("value.result", [value])
    report("gradient.result", np.asarray(slopes))
    report("gradient", [best(seconds, lambda: gradient(x, data)[1].block_until_ready())])

    primal = jax.jit(function)
    report("primal.result", [primal(x, data)])
    report("primal", [best(seconds, lambda: primal(x, data).block_until_ready())])

    @jax.jit
    def product(x: jax.Array, v: jax.Array, data: jax.Array) -> jax.Array:
        result: jax.Array = jax.jvp(lambda x: jax.grad(function)(x, data), [x], [v])[1]
        return result

    report("hvp.result", np.asarray(product(x, v, data)))
    report("hvp", [best(seconds, lambda: product(x, v, data).block_until_ready())])


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3], float(sys.argv[4]))
