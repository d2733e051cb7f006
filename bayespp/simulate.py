"""Simulated weather with a known truth, for examples, tests and benchmarks. None of it is real."""

from bayespp.data.simulate import multi_model, rain, temperature

__all__ = ["multi_model", "rain", "temperature"]
