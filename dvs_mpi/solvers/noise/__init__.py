"""The noise: how much an irrelevant column's score varies, and so what a term must gain to enter.

    criterion        the penalty of a term, and the likelihood's own dispersion
    false_discovery  the penalties for a false-discovery rate, in place of the EBIC's
    skew             rare columns whose scores promise more than they can gain, under such a rate
    overdispersion   the factor on every penalty, where a family's own variance is too small
    one_round        the further error of the default's surrogate
    outliers         heavy tails, under which columns are selected on a winsorized response

The search takes all columns to have the same noise. These then measure each one's own:

    review           the rounds that do so, in each setting
    design_effects   a column's measured variance over the model's
    stepwise         the search that divides each gain by that
    verdict          what goes into the solution
    covariance       standard errors with clusters or sampling weights
    inflation        whether the unselected columns' scores are larger than chance allows
"""
