"""Forecasting methods that are based on decision trees and random forests.

- `tree` and `forest` define the statistical models whose trees have a regression in every node:
  `DistributionalTree`, `MOSTree`, `DistributionalForest` and `MOSForest`. MOS stands for model
  output statistics. `partitioning` holds their base classes.
- `quantile_forest` defines the quantile regression forest, `QuantileForest`. `histograms` gives
  its forecasts of classes, counts and directions.
- `bagging` computes out-of-bag forecasts and permutation importance for the forests of `forest` and
  `quantile_forest`.

The algorithms that grow the trees are in `bayespp.trees`.
"""
