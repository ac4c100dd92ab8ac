"""Ordinary tables that came from PLINK, and keep its IDs and its codes for missing values."""

from dvs_mpi._util.names import FeatureNames
from dvs_mpi.io.source import Source

RAW_HEADER = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]  # of `--export A`
ID_COLUMNS = ("FID", "IID", "SID")
LEADING = 8  # IDs are looked for in this many columns at each end


def recognise_plink(source: Source) -> None:
    """A table with a column IID is such a table."""
    if source.names is None or isinstance(source.names, FeatureNames):
        return
    width = source.n_columns
    edges = sorted({*range(min(LEADING, width)), *range(max(width - LEADING, 0), width)})
    places = {source.names[at].removeprefix("#").upper(): at for at in edges[::-1]}
    if "IID" not in places:
        return
    first = next(at for at in range(width) if at not in source.ignored or at == places["IID"])
    if places["IID"] == first + 1 and source.names[first].lower().startswith("fam"):
        places.setdefault("FID", first)
    source.ids = {name: places[name] for name in ID_COLUMNS if name in places}
    source.plink_codes = True
    if [places.get(name) for name in RAW_HEADER] == list(range(first, first + len(RAW_HEADER))):
        source.ignored = [*source.ignored, *range(first, places["SEX"])]
        source.defaults = {"response": places["PHENOTYPE"]}
