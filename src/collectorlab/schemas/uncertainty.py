"""The `uncertainty` section of a system file: a distribution for each dotted key."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

from collectorlab.io.yaml import Positive, Schema


class Normal(Schema):
    """A normal distribution, before its truncation to the key's valid range."""

    mean: float
    std: Positive


def _check_form(raw: Any) -> Any:
    is_pair = isinstance(raw, list | tuple) and len(raw) == 2 and bool not in map(type, raw)
    if not (is_pair or isinstance(raw, dict | Normal)):
        raise ValueError(
            "give a uniform range as `[low, high]`, or a normal distribution as "
            "`{mean: …, std: …}`, with decimal points."
        )
    return raw


def _check_order(limits: tuple[float, float]) -> tuple[float, float]:
    low, high = limits
    if low > high:
        raise ValueError(f"the range [{low:g}, {high:g}] is reversed. Give [{high:g}, {low:g}].")
    return limits


Uniform = Annotated[tuple[float, float], AfterValidator(_check_order)]
Distribution = Annotated[Uniform | Normal, BeforeValidator(_check_form)]
Uncertainty = dict[str, Distribution]
