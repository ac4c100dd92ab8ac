"""Which of a source's columns are predictors, and where the values of the other roles come from.

Reading a source takes three steps, which files and a caller's own tables share:

1. `assign` (for a fit) or `model_columns` (for a prediction) gives the source its `Roles`. Both
   look up the user's words with `lookup`. A role's origin is a column, an array beside the
   columns, or a side file.
2. `values` fetches and types what is read whole: covariates, arrays and side files. `side_reader`
   opens a side file through `side_files`, and pairs its rows with the data's through `join`.
3. `io/table.py` reads any rows, and makes a shard of them.
"""
