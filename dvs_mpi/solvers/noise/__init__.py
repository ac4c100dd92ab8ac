"""The noise: how much an irrelevant column's score varies, and so what a term must gain to enter.

criterion   the penalty of a term, and the likelihood's own dispersion
false_discovery  the penalties for a false-discovery rate, in place of the EBIC's
inflation   whether the unselected columns' scores are larger than chance allows
overdispersion  the factor on every penalty, where a family's own variance is too small
one_round   the further error of the default's surrogate
outliers    heavy tails, under which columns are selected on a winsorized response
skew        rare columns whose scores promise more than they can gain, under a false-discovery rate
"""
