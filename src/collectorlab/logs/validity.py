"""The validity mask of each column of the clean table.

The Boolean column `invalid_NAME` marks the invalid samples of the column `NAME`, and is absent if
there are none. `excluded` invalidates every column.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from collectorlab.physics.common import Array

MASK_PREFIX = "invalid_"


def get_flag_column(table: pd.DataFrame, name: str) -> Array:
    """Return the Boolean column `name`, with False for missing values or a missing column."""
    return (
        table[name].to_numpy(bool, na_value=False) if name in table else np.zeros(len(table), bool)
    )


def flag_invalid(table: pd.DataFrame, *columns: str) -> Array:
    """Mask the rows that are excluded, or in which any of `columns` has an invalid sample."""
    names = ["excluded", *(MASK_PREFIX + name for name in columns)]
    return np.any([get_flag_column(table, name) for name in names], axis=0)


def flag_valid(table: pd.DataFrame, *columns: str) -> Array:
    """Mask the rows in which all `columns` have a value that is valid."""
    is_valid = ~flag_invalid(table, *columns)
    for name in columns:
        is_valid &= table[name].notna().to_numpy() if name in table else False
    return is_valid


def mark_invalid(table: pd.DataFrame, columns: Iterable[str], rows: Array) -> None:
    """Add `rows` to the masks of those `columns` that `table` has."""
    for name in columns if rows.any() else ():
        if name in table:
            table[MASK_PREFIX + name] = get_flag_column(table, MASK_PREFIX + name) | rows


def nullify_invalid(table: pd.DataFrame, rows: Array | bool = True) -> pd.DataFrame:
    """Return `table` without its masks, and with NaN for the invalid samples among `rows`.

    Excluded rows keep their values.
    """
    masks = {mask.removeprefix(MASK_PREFIX): mask for mask in list_mask_columns(table)}
    columns = {
        name: table[name].mask(get_flag_column(table, mask) & rows)
        for name, mask in masks.items()
        if name in table
    }
    return table.drop(columns=list(masks.values())).assign(**columns)


def list_mask_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table.columns if name.startswith(MASK_PREFIX)]
