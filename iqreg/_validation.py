"""Checks of scalar arguments, with messages that say what is allowed."""

import math
from collections.abc import Callable, Collection, Iterable
from difflib import get_close_matches
from functools import wraps
from inspect import Parameter, signature
from numbers import Integral, Real
from typing import Any, TypeVar, cast, get_args

F = TypeVar("F", bound=Callable[..., Any])


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that names the nearest known name, or nothing."""
    names = {str(item).strip().casefold(): item for item in known}
    close = get_close_matches(str(name).strip().casefold(), list(names), n=1, cutoff=0.75)
    return f" Did you mean {names[close[0]]!r}?" if close else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, quoted."""
    shown = [repr(item) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def defaults_of(options: type) -> dict[str, Any]:
    """Of a TypedDict whose entries are ``Annotated[type, default]``."""
    return {name: get_args(hint)[1] for name, hint in options.__annotations__.items()}


def lists_options(function: F) -> F:
    """Make a misspelt keyword raise an error that lists the real ones.

    ``**options: Unpack[...]``, which editors read, is spelt out in the signature that ``help``
    shows. The function then receives every option, with the defaults filled in.
    """
    parameters, defaults = list((declared := signature(function)).parameters.values()), {}
    if parameters[-1].kind is Parameter.VAR_KEYWORD:
        (options,) = get_args(parameters.pop().annotation)
        defaults = defaults_of(options)
        for name, hint in options.__annotations__.items():
            kind, default = get_args(hint)
            parameters += [
                Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=kind)
            ]
    allowed = [each.name for each in parameters if each.name not in ("self", "cls")]

    @wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        for name in kwargs.keys() - allowed:
            hint = suggestion("tau" if name.startswith("quantile") else name, allowed)
            raise TypeError(
                f"{function.__name__}() got an unexpected keyword argument {name!r}.{hint} "
                f"Its arguments are {', '.join(allowed)}."
            )
        return function(*args, **defaults | kwargs)

    vars(checked)["__signature__"] = declared.replace(parameters=parameters)
    return cast(F, checked)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        hint = suggestion(value, allowed)
        raise ValueError(f"{name} must be one of {listing(allowed)}; got {value!r}.{hint}")
    return value


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def fraction(name: str, value: Any, *, closed: bool = False) -> float:
    """A number between 0 and 1, which may equal either if the interval is ``closed``."""

    def allowed(share: float) -> bool:
        return 0 <= share <= 1 if closed else 0 < share < 1

    if not is_number(value) or not allowed(value):
        percent = is_number(value) and value > 1 and allowed(value / 100)
        hint = f" For {value}%, pass {value / 100:g}." if percent else ""
        kind = "a share" if closed else "a number strictly"
        raise ValueError(f"{name} must be {kind} between 0 and 1; got {value!r}.{hint}")
    return float(value)


def fractions(name: str, values: Any) -> list[float]:
    """Distinct fractions in increasing order, rid of the rounding noise of np.arange."""
    items = [values] if isinstance(values, str) or not isinstance(values, Iterable) else values
    levels = sorted({round(fraction(f"each of {name}", item), 12) for item in items})
    if not levels:
        raise ValueError(f"{name} is empty; pass at least one level between 0 and 1.")
    return levels


def positive(name: str, value: Any, *, zero: bool = False) -> float:
    if not is_number(value) or value < 0 or (value == 0 and not zero):
        kind = "zero or a positive number" if zero else "a positive number"
        raise ValueError(f"{name} must be {kind}; got {value!r}.")
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)
