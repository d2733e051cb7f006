"""Automatic model selection and stacking, which users reach through `bayespp.Auto`.

A candidate is one of the models that Auto considers. The modules follow the steps of a fit:

1. `table_profile` summarizes the training table, with the help of `screening`, which finds the
   predictors that were computed from the observation and, if necessary, the column with the weather
   model's own forecast.
2. `candidates` builds the candidates that suit such a table.
3. `validation` splits the table, and forecasts the held-out rows with each candidate.
4. `stacking` gives each candidate a weight, based on those forecasts.
5. `selection` builds the combined model, and the leaderboard that ranks the candidates.
6. `auto` runs these steps, and then fits the combined model to the whole table.
"""
