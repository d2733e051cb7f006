"""Automatic model selection and stacking, which users reach through `bayespp.Auto`.

A candidate is one of the statistical models that Auto considers. Stacking combines the candidates,
with weights that are learned from their forecasts of held-out rows. The modules correspond to the
steps of `Auto.fit`:

1. `table_profile` summarizes the training table, a DataFrame of past forecasts and observations. It
   uses `screening`, which finds the predictors that were computed from the observation (target
   leakage) and, if the user did not name it, the column with the weather model's own forecast.
2. `candidates` chooses and builds the candidates from that summary.
3. `validation` splits the table into training rows and held-out rows, and forecasts the held-out
   rows with each candidate. `forecast_format` stores and scores those forecasts. `reference`
   forecasts the same rows by the climatology against which skill is measured.
4. `stacking` gives each candidate a weight, based on those forecasts.
5. `selection` builds the combined model, and the leaderboard, a table of the candidates' scores.
6. `auto` runs these steps, and then fits the combined model to the whole table.
"""
