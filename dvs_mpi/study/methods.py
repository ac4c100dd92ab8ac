"""The seven methods that a study compares."""

from collections.abc import Mapping
from typing import Any

from dvs_mpi.settings import BASELINES, DEFAULT_MAX_K, Settings

DEFAULT = "default"
DVS_SETTINGS: dict[str, dict[str, Any]] = {
    DEFAULT: {},
    "as-published": {"as_published": True},
    "refine": {"refine": True},
}
METHODS = (*DVS_SETTINGS, *BASELINES)


def settings_for(method: str, family: str, max_k: int | None, seed: int = 0) -> Settings:
    """The product's own defaults, but for `max_k`, which a baseline does not have."""
    if method in BASELINES:
        return Settings(family, method, seed=seed)
    return Settings(family, max_k=max_k, seed=seed, **DVS_SETTINGS[method])


def tuning_of(method: str, max_k: int | None, stored: Mapping[str, Any]) -> dict[str, Any]:
    """What all of a method's records in one folder must share. `stored` is the folder's own.

    A folder that was started with the paper's largest size goes on with it, unless told otherwise.
    """
    settings = settings_for(method, "gaussian", max_k)
    if method in BASELINES:
        return {"noise_columns": settings.noise_columns}
    bounded = settings.as_published or stored.get("max_k") == DEFAULT_MAX_K
    return {"max_k": settings.largest_k if bounded else max_k}
