"""Factors on their way into a shard folder, whose shards mix the rows of several files."""

from dataclasses import replace

import numpy as np

from dvs_mpi._util.labels import Coder
from dvs_mpi._util.names import quoted
from dvs_mpi.errors import InputError
from dvs_mpi.matrix import DenseMatrix
from dvs_mpi.model.columns import MOST_LEVELS, Summaries, agree_on_columns, summarise_columns
from dvs_mpi.model.kinds import Key, Kind
from dvs_mpi.model.shard import Shard


class Factors:
    """Only a folder of dense float64 can have come from text. Any other keeps its numbers."""

    def __init__(self, recode: bool, n_rows: int) -> None:
        self.recode, self.n_rows = recode, n_rows
        self.seen: list[tuple[str, Summaries]] = []  # for refusing what `screen` would refuse
        self._coders: dict[Key, Coder] = {}
        self._labels: dict[Key, dict[float, str]] = {}

    def recoded(self, block: Shard) -> Shard:
        """With codes that mean the same in all blocks."""
        summaries = summarise_columns(replace(block, covariates={}))
        if summaries or self.seen[-1:] != [(block.source, {})]:
            self.seen.append((block.source, summaries))
        kinds: dict[Key, Kind] = {}
        if not (self.recode and block.kinds):
            for key, kind in block.kinds.items():
                self._labels.setdefault(key, {}).update(kind.labels)
                kinds[key] = Kind(kind.name, self._labels[key])
            return replace(block, kinds=kinds)
        values = block.design.columns(np.arange(block.design.n_columns))
        for at in block.factors:
            coder, kind = self._coders.setdefault(at, Coder(str)), block.kinds[at]
            labels, which = kind.read(values[:, at])
            values[:, at], kinds[at] = coder.codes(labels)[which], Kind(kind.name, coder.labels)
            if len(coder.labels) > MOST_LEVELS:  # every shard would have to list them all
                agree_on_columns(self.seen, self.n_rows)
                raise InputError(
                    f"{block.source}: column {quoted(kind.name)} holds IDs; leave it out with "
                    "--drop, and the folder keeps it beside the predictors"
                )
        return replace(block, design=DenseMatrix(values), kinds=kinds)
