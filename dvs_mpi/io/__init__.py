"""Reading data files, and writing shards. `docs/inputs.md` describes the formats.

A format's reader makes a `Source` of a file. A `Table` gives its columns their roles, a `Catalog`
lines up the tables of all files, and `loading` hands each rank its shards.
"""
