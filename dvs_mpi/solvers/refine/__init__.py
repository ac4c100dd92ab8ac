"""Refinement: more rounds, to the subset with the lowest EBIC on all rows.

Start with `search`, which has the cycle. The other modules each serve one of its steps:

    prospects       which columns deserve a place in the working set
    moves           which subsets of the working set deserve an exact fit
    fitting         one round: a Newton step for every unfinished model
    batched_newton  those models, and which of them is the best
    expansion       a model's loss, gradient and Hessian, as a round gives them
    final_fit       the chosen model's last steps, its covariance, and what is reported
    alternatives    columns that would serve about as well as a chosen one
    separation      columns whose coefficients have no finite optimum
    budget          the rounds that are left
    stages          the searches on a winsorized response, under heavy tails

Some words are used throughout. A *round* is one sum over all rows. A model's *members* are its
terms beside the fixed ones, and its *size* is their number. A *gain* is a fall in the summed loss.
The *noise* turns a gain into log-likelihood, and a *penalty* is what the EBIC adds for one term.
The *parabola* is the loss's second-order expansion about a model.
"""
