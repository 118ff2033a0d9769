"""The one path from a user's input to a `Design`, for formulas and for arrays."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from iqreg._columns import is_wide, most_columns
from iqreg._typing import Bools, Floats, Ints
from iqreg._validation import choice, flag, listing
from iqreg.design import environments, formula, table
from iqreg.design.censoring import Censored, Censoring, Surv
from iqreg.design.curves import (
    check_curves,
    check_smooths_vary,
    with_a_line_per_group,
    with_groupings,
)
from iqreg.design.design import Design
from iqreg.design.encoding import Encoding, Term, build_encoding, code_values, learn_levels, numbers
from iqreg.design.factors import Factor, Source, Value, censored_value
from iqreg.design.limits import check_design_size, check_environment_count
from iqreg.design.origin import origin_of
from iqreg.design.rank import check_rank
from iqreg.design.response import read_response
from iqreg.design.variables import stored_variables
from iqreg.exceptions import DataWarning, warn

ONE_COHORT = "all"  # the label of the only environment, if the user names none


@dataclass(frozen=True)
class ModelArguments:
    """The arguments that the formula and array constructors share."""

    env: Any
    keep: Any = None
    env_intercepts: bool = False
    env_weights: Any = "size"
    weights: Any = None
    groups: Any = None
    missing: str = "drop"
    curves: bool | None = None  # None for the other methods, which take no shapes and no labels

    def columns(self, frame: pd.DataFrame) -> list[Hashable]:
        given = (self.env, self.weights, self.groups)
        return [name for item in given for name in environments.named_columns(frame, item)]


def from_formula(
    text: Any, data: Any, args: ModelArguments, namespace: Mapping[str, Any], subset: Any = None
) -> Design:
    text = text.describe() if hasattr(text, "rhs_termlist") else text  # patsy's ModelDesc
    frame = table.as_frame(data)
    source = Source(frame, namespace)
    dotted: dict[Hashable, None] = {}

    def others(response: str) -> list[Hashable]:
        taken = {*args.columns(frame), *source.factor(response).columns}
        # A column of the table passed as data["site"] is left out of the dot too.
        given = (args.env, args.weights, args.groups)
        taken |= {item.name for item in given if isinstance(item, pd.Series)}
        dotted.update({name: None for name in frame.columns if name not in taken})
        return list(dotted)

    response, terms = formula.parse(text, others)
    if not terms:
        raise ValueError(f"The formula {text!r} has no terms and no intercept; add a predictor.")
    if (response,) in terms:
        raise ValueError(f"The response {response} is also a predictor; leave it out on the right.")
    terms = with_groupings(terms, source)
    factors = {code: source.factor(code) for term in terms for code in term}
    _warn_of_row_numbers(source, [f for f in factors.values() if f.bare and f.columns[0] in dotted])

    def encode(values: dict[str, Value], rows: Ints) -> Encoding:
        for code, factor in factors.items():
            dtypes = [frame[name].dtype for name in factor.columns if name in frame.columns]
            learn_levels(factor, values[code], rows, all(map(types.is_integer_dtype, dtypes)))
            factor.row_wise = source.is_row_wise(factor, values[code])
        return with_a_line_per_group(build_encoding(terms, factors, values, len(rows)))

    return _build(source, source.factor(response), factors, encode, args, text, subset)


def _warn_of_row_numbers(source: Source, factors: list[Factor]) -> None:
    for factor in factors:
        values = source[factor.columns[0]]
        integer = values.dtype == np.int64 and len(values) > 20
        if integer and values.max() - values.min() == len(values) - 1 and values.is_unique:
            warn(
                f"Column {factor.columns[0]!r} numbers the rows, yet the dot makes it a "
                f"predictor. If it is an identifier, write y ~ . - {factor.code}.",
                DataWarning,
            )


def _exog_frame(exog: Any) -> tuple[pd.DataFrame, bool]:
    """exog as a table, and whether its columns came with names."""
    if isinstance(exog, pd.Series):
        return exog.to_frame(exog.name or "x1").rename(columns=str), True
    if isinstance(exog, pd.DataFrame | Mapping) or hasattr(exog, "to_pandas"):
        return table.as_frame(exog, "exog").rename(columns=str), True
    array = np.asanyarray(exog)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"exog must be an array of rows by columns; got shape {array.shape}.")
    array = array.reshape(len(array), -1)
    names = [f"x{j + 1}" for j in range(array.shape[1])]
    return pd.DataFrame(array, columns=names, copy=False), False


def from_arrays(endog: Any, exog: Any, args: ModelArguments) -> Design:
    frame, named = _exog_frame(exog)
    censored = isinstance(endog, Surv | Censored)
    first = endog.values if censored else endog
    if not named and isinstance(first, pd.Series) and len(first) == len(frame):
        frame.index = first.index
    if args.columns(frame):
        raise ValueError(
            "With arrays, env, weights and groups must hold one value per row. To name columns "
            "of a table, use from_formula."
        )
    source = Source(frame, {})
    y = table.per_row(first, frame.index, "endog")
    response = Factor("y" if y.name == "endog" else str(y.name), [None], bare=True)
    source.values[None] = censored_value(endog, frame.index, "endog", np.False_) if censored else y
    if response.code in frame.columns and source[response.code].equals(y):
        raise ValueError(f"The response {response.code!r} is also a column of exog; drop it there.")
    factors = {name: Factor(name, [name], bare=True) for name in frame.columns}

    def encode(values: dict[str, Value], rows: Ints) -> Encoding:
        check_design_size(len(rows), dict.fromkeys(factors, 1))
        intercept, constant = -1, 1.0
        for j, name in enumerate(factors):
            column = numbers(values[name], rows, "The predictor", name)
            first = column[rows[0]]
            if first != 0 and first == column[rows[-1]] and (column[rows] == first).all():
                intercept, constant = j, float(first)
                break
        codes, names = list(factors), list(factors)
        if not named and intercept >= 0:  # statsmodels' names: const, x1, x2, ...
            names.insert(intercept, "const")
            names.pop()
            values.update({name: values[code] for name, code in zip(names, codes, strict=True)})
        used = [j for j in range(len(codes)) if j != intercept]
        terms = [Term(names[j], (names[j],), (j,), [[(names[j], None)]]) for j in used]
        kept = {names[j]: Factor(names[j], [names[j]], bare=True) for j in used}
        return Encoding(names, terms, kept, intercept, constant)

    return _build(source, response, factors, encode, args, None)


def _complete_rows(is_missing: Mapping[str, Bools], missing: str) -> Bools:
    """The complete cases: rows with no missing value in any part of the model."""
    counts = {name: int(mask.sum()) for name, mask in is_missing.items() if mask.any()}
    complete: Bools = np.ones(len(next(iter(is_missing.values()))), bool)
    for name in counts:
        complete &= ~is_missing[name]
    worst = sorted(counts, key=lambda name: -counts[name])[:5]
    where = ", ".join(f"{name!r} ({counts[name]:,} rows)" for name in worst)
    if counts and missing == "raise":
        raise ValueError(f"Values are missing in {where}. Fill them in, or pass missing='drop'.")
    if not complete.any():
        cause = f"values are missing in {where}" if counts else "the table is empty"
        raise ValueError(f"No row is usable: {cause}. Leave out or repair the empty columns.")
    return complete


def checked_weights(column: pd.Series, usable: Bools) -> Floats:
    name = str(column.name)
    weights = numbers(Value(column, usable), np.flatnonzero(usable), "weights", name)
    if (weights[usable] < 0).any() or not weights[usable].any():
        raise ValueError(f"weights {name!r} must be 0 or positive, and not all 0.")
    return weights


def _check_one_cohort(args: ModelArguments) -> None:
    if args.env is not None:
        return
    if args.curves is None:
        raise ValueError("env is required: a column, a list of columns, or one label per row.")
    if args.env_intercepts or not isinstance(args.env_weights, str):
        name = "env_intercepts" if args.env_intercepts else "env_weights"
        raise ValueError(f"{name} needs environments; pass env=, or leave {name} out.")


def _build(
    source: Source,
    response: Factor,
    factors: Mapping[str, Factor],
    encode: Callable[[dict[str, Value], Ints], Encoding],
    args: ModelArguments,
    text: str | None,
    subset: Any = None,
) -> Design:
    frame = source.frame
    missing = choice("missing", args.missing, ("drop", "raise"))
    env_intercepts = flag("env_intercepts", args.env_intercepts)
    _check_one_cohort(args)
    extras = {
        name: environments.read_labels(frame, argument, name, labels=name != "weights")
        for name in ("env", "weights", "groups")
        if (argument := getattr(args, name)) is not None
    }
    extras.setdefault("env", pd.Series(np.zeros(len(frame), np.int64), name="env"))
    in_subset = table.subset_mask(frame.index, subset)
    usable, n_subset = in_subset.copy(), int(in_subset.sum())
    values = {code: source.evaluate(factor, usable, learn=True) for code, factor in factors.items()}
    if misplaced := [code for code, value in values.items() if value.censoring]:
        raise ValueError(f"Only the response can be censored; write {misplaced[0]} before the ~.")
    outcome = source.evaluate(response, usable, learn=True)
    is_missing = {str(column.name): column.isna().to_numpy() for column in extras.values()}
    is_missing |= {code: value.missing for code, value in values.items()}
    is_missing[response.code] = outcome.missing | is_missing.get(response.code, False)
    is_missing = {name: mask[in_subset] for name, mask in is_missing.items()}
    usable[in_subset] = _complete_rows(is_missing, missing)
    n_complete = int(usable.sum())
    if n_complete < n_subset / 2:
        worst = max(is_missing, key=lambda name: is_missing[name].sum())
        warn(
            f"Only {n_complete:,} of {n_subset:,} rows are complete. {worst!r} is missing most "
            f"often, in {is_missing[worst].sum():,} rows; consider leaving it out.",
            DataWarning,
        )
    weights = None
    if "weights" in extras:
        weights = checked_weights(extras["weights"], usable)
        usable &= weights > 0
    if usable.sum() < n_subset:  # transforms must learn from the rows that stay
        for code, factor in factors.items():
            if factor.states:
                values[code] = source.evaluate(factor, usable, learn=True)
        if response.states:
            outcome = source.evaluate(response, usable, learn=True)

    rows = np.flatnonzero(usable)
    y, scale = read_response(outcome, rows, response.code, args.curves is not None)
    response.row_wise = source.is_row_wise(response, outcome)
    env_name = str(extras["env"].name)
    labels, codes = [ONE_COHORT], np.zeros(len(rows), np.int64)
    if args.env is not None:
        labels, codes = environments.code_environments(
            extras["env"][in_subset], np.flatnonzero(usable[in_subset]), args.curves is not None
        )
    env_intercepts &= len(labels) > 1
    encoding = encode(values, rows)
    check_curves(encoding, args.curves)
    if response.smooth:
        raise ValueError(f"The response cannot be {response.code}; s() is for predictors.")
    check_environment_count(
        f"env {env_name!r}", len(labels), min(len(encoding.names), most_columns(len(rows)))
    )
    if env_intercepts and encoding.intercept < 0:
        raise ValueError(
            "env_intercepts=True needs an intercept in the formula, or a constant in exog."
        )
    keep = tuple(sorted(encoding.find(args.keep, "keep")))
    order = np.argsort(codes.astype(np.min_scalar_type(len(labels))), kind="stable")
    sizes = np.bincount(codes)
    starts, rows = np.concatenate([[0], np.cumsum(sizes)]), rows[order]
    coded = {code: code_values(f, values[code], rows) for code, f in encoding.factors.items()}
    x = encoding.matrix(coded, rows, range(len(encoding.terms)))
    check_smooths_vary(encoding, x, starts)
    check_rank(x, encoding, starts if env_intercepts else None)
    if len(labels) > 1 and not is_wide(len(rows), len(x)):  # a wide table is screened
        environments.check_sizes(env_name, labels, sizes, len(x))
    totals = sizes.astype(float) if weights is None else np.add.reduceat(weights[rows], starts[:-1])
    name, sides, censoring = response.code, None, None
    if outcome.censoring:
        name, sides = response.first_argument, outcome.censoring[0][rows]
        censoring = Censoring.of(name, y[rows], sides, outcome.censoring[1])
    return Design(
        x=x,
        y=y[rows],
        weights=None if weights is None else weights[rows],
        groups=_cluster_codes(extras["groups"], rows) if "groups" in extras else None,
        starts=starts,
        order=order,
        index=frame.index if usable.all() else frame.index[usable],
        response=name,
        formula=text,
        encoding=encoding,
        keep=keep,
        env_name=env_name,
        env_columns=environments.named_columns(frame, args.env),
        env_labels=labels,
        env_weights=environments.environment_weights(args.env_weights, labels, totals),
        env_intercepts=env_intercepts,
        n_missing=n_subset - n_complete,
        n_weightless=n_complete - len(rows),
        outcome=None if text is None else response,
        weights_columns=_source_columns(frame, args.weights),
        groups_columns=_source_columns(frame, args.groups),
        curves=bool(args.curves),
        variables=stored_variables(source, encoding, rows),
        sides=np.asarray(sides, np.int8) if censoring else None,
        censoring=censoring,
        scale=scale,
        has_subset=n_subset < len(frame),
        origin=None if args.curves is None else origin_of(frame, rows, starts, env_name),
    )


def _source_columns(frame: pd.DataFrame, argument: Any) -> tuple[Hashable, ...]:
    if isinstance(argument, pd.Series) and isinstance(argument.name, str):
        return (argument.name,) if argument.equals(frame.get(argument.name)) else ()
    return tuple(environments.named_columns(frame, argument))


def _cluster_codes(labels: pd.Series, rows: Ints) -> Ints:
    codes, distinct = pd.factorize(labels.iloc[rows])
    if len(distinct) < 2:
        raise ValueError(
            f"groups {labels.name!r} has the single cluster {listing(distinct)}. Cluster-robust "
            "errors need many clusters; name another column or leave groups out."
        )
    return np.asarray(codes, np.int64)
