"""A whole run of CMA-MAE on its published benchmark, against pyribs."""

from benchmarks import peers


def main() -> None:
    peers.compare("CMA-MAE on sphere_benchmark", [peers.Case("cma_mae")])
