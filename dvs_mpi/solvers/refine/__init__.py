"""Refinement: more rounds, to the subset with the lowest EBIC on all rows.

The entry is `driver.refine`, which runs one search or, under heavy tails, several. Start reading
with `search`, which has the cycle. The other modules are:

    prospects       which columns deserve a place in the working set
    moves           which subsets of the working set deserve an exact fit
    fitting         one round: a Newton step for every unfinished model
    batched_newton  those models, and which of them is the best
    expansion       a model's loss, gradient and Hessian, as a round gives them
    final_fit       the chosen model's last steps, its covariance, and what is reported
    alternatives    columns that would serve about as well as a chosen one
    separation      columns whose coefficients have no finite optimum
    budget          the rounds that are left
    driver          the entry, and the searches on a winsorized response

Some words are used throughout. A *round* is one sum over all rows. A model's *members* are its
terms beside the fixed ones, and its *size* is their number. A *gain* is a fall in the summed loss.
The *noise* turns a gain into log-likelihood, and a *penalty* is what the EBIC adds for one term.
The *parabola* is the loss's second-order expansion about a model.

A model's *support* is its set of columns. The *working set* is the best model's columns and some
promising others, on which a round sums the whole Hessian, the *block*. A score pass sums only the
diagonal, and the rows of a few *anchors*: see `prospects.score_pass`. The *path* is the best model
found of each size that is reported. A `Trial` is a model that a round is to evaluate, and a
`Candidate`, often called a `fit`, is one that has been evaluated but need not have converged.
The *overdispersion* multiplies every penalty. A *quadratic* family's loss
is its own parabola, so one Newton step fits a model.
"""
