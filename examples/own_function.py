"""A JAX function of one genotype, run to a picture. It needs no bounds, no gin and no packaging."""

import nichekit

task = nichekit.function_task(lambda genes: (-(genes[2:] ** 2).sum(), genes[:2]), 10)
result = nichekit.run(task, generations=200)
result.plot("own_function.png")
best = result.metrics["max_fitness"]
print(f"Best fitness: {best[0]:.3f} to {best[-1]:.3f}")
