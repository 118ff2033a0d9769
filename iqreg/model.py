"""The model class."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack, cast

import pandas as pd

from iqreg import exceptions
from iqreg._parallel import Workers, progress_bar, thread_limit
from iqreg._validation import (
    count,
    flag,
    fraction,
    fractions,
    is_number,
    listing,
    lists_options,
    positive,
)
from iqreg.curves.shape_selection import find_shapes
from iqreg.curves.smooths import with_smooths
from iqreg.design import build
from iqreg.design.curves import with_shapes
from iqreg.design.design import Design
from iqreg.design.namespace import caller_namespace
from iqreg.design.response import read_thresholds
from iqreg.design.treatment import find_moderator, find_treatment
from iqreg.estimators.basis_expansion import choose_shapes, expand_basis
from iqreg.estimators.censoring_cautions import estimable
from iqreg.estimators.options import FitOptions, Moments, Options, SearchOptions, SelectionOptions
from iqreg.estimators.post_estimation import record_of
from iqreg.estimators.record import Record
from iqreg.estimators.steps import fit_quantile
from iqreg.estimators.tuning import GAMMAS
from iqreg.inference.submodels import Submodels
from iqreg.report.view import HEADLINE, METHOD
from iqreg.results.calibration import with_misfits
from iqreg.results.calls import call, model_call
from iqreg.results.effect import EffectResults
from iqreg.results.effect_tables import effect_view
from iqreg.results.gamma_path import GammaPath, tabulate_path
from iqreg.results.hypotheses import ChiSquaredTest, invariance_null
from iqreg.results.invariant_sets import InvariantSets, intersect
from iqreg.results.option_checks import check_poolable, named_aside, one_cohort_options
from iqreg.results.process import QuantileProcess
from iqreg.results.results import InvariantQuantRegResults
from iqreg.results.specification import NumericDesign, Specification
from iqreg.results.validation import CrossValidation, tabulate_folds
from iqreg.studies.column_subset import ColumnSubset
from iqreg.studies.invariant_sets import (
    all_sets,
    confidence_limits,
    for_each_set,
    invariance_pvalue,
)
from iqreg.studies.process import Process
from iqreg.studies.refits import gamma_path
from iqreg.studies.validation import cross_validate

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


class InvariantQuantReg(Specification):
    """Quantile regression on the terms whose effects are the same in every environment.

    This constructor takes arrays; `from_formula` takes a formula and a table.

    Parameters
    ----------
    endog : array of shape (n,), Surv or Censored
        The response.
    exog : array or table of shape (n, p)
        The predictors, each a term of its own. As in statsmodels, add the constant yourself.
    env : array of shape (n,), optional
        The environment of each row, as labels of any type. Without it there is one cohort: a fit
        is exact quantile regression on every term, and invariance is not tested.
    keep : list of str, optional
        Terms that are always in. Unnamed columns are called x1, x2, ... as in statsmodels.
    env_intercepts : bool
        Give each environment its own intercept, and ask only the slopes to be invariant.
    env_weights : {"size", "equal"} or mapping
        Each environment's weight in the objective. "size" is its total row weight.
    weights : array of shape (n,), optional
        Sampling weights of the rows. Only their ratios matter; rows of weight 0 are dropped.
    groups : array of shape (n,), optional
        Cluster labels, which make standard errors and tests cluster-robust.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value in any of the above.
    curves : bool
        Let every numeric term bend, and try the products of two terms. Each fit chooses the
        shapes by score tests, and its ``model`` has them fixed.

    Examples
    --------
    >>> from iqreg.datasets import make_model1
    >>> data = make_model1(500).data
    >>> InvariantQuantReg.from_formula("y ~ .", data, env="env").fit(0.5).selected
    ['x1', 'x2', 'x3']
    """

    @lists_options
    def __init__(
        self,
        endog: Any,
        exog: Any,
        env: Any = None,
        *,
        keep: str | Iterable[str] | None = None,
        env_intercepts: bool = False,
        env_weights: str | Mapping[Any, float] = "size",
        weights: Any = None,
        groups: Any = None,
        missing: str = "drop",
        curves: bool = False,
    ) -> None:
        args = build.ModelArguments(
            env, keep, env_intercepts, env_weights, weights, groups, missing, flag("curves", curves)
        )
        super().__init__(build.from_arrays(endog, exog, args))

    @classmethod
    @lists_options
    def from_formula(
        cls,
        formula: str,
        data: Any,
        env: Any = None,
        *,
        keep: str | Iterable[str] | None = None,
        env_intercepts: bool = False,
        env_weights: str | Mapping[Any, float] = "size",
        weights: Any = None,
        groups: Any = None,
        missing: str = "drop",
        curves: bool = False,
        subset: Any = None,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> "InvariantQuantReg":
        """Build the model from a patsy formula, which is Python code: use only trusted ones.

        A factor or a spline enters or leaves whole, and an interaction enters only with
        those of its main effects that the formula has.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x1 + C(job) + np.log(x2)"``. A dot stands for every column but the
            response, env, weights and groups. ``s(x)`` is a smooth curve in x, whose flexibility
            each fit chooses, and ``s(x, by=g)`` has a level and a curve for each group. A
            censored response is ``Surv(time, event)`` or
            ``Censored(y, lower=, upper=)``.
        data : table
            A pandas, Polars or PyArrow table, or a dict of columns. It is never changed.
        env : str, list of str, or array, optional
            A column, several columns whose combinations are the environments, or labels.
        weights, groups : str or array, optional
            A column, or one value per row.
        subset : array, optional
            The rows to use: True or False for each, or labels of the table's index.
        eval_env : int or dict
            Where the formula finds other names: so many frames above the caller, or a dict.

        The other arguments are those of the class.
        """
        args = build.ModelArguments(
            env, keep, env_intercepts, env_weights, weights, groups, missing, flag("curves", curves)
        )
        return model_of(
            build.from_formula(formula, data, args, caller_namespace(eval_env), subset), cls
        )

    def __repr__(self) -> str:
        sites = "one cohort" if self._design.one_cohort else f"{len(self.env_labels)} environments"
        size = f"{self.nobs} rows, {sites}, {len(self.term_names)} terms"
        return f"<InvariantQuantReg of {self.endog_names}: {size}>"

    @lists_options
    def fit(
        self,
        tau: float | None = None,
        *,
        q: float | None = None,
        start_params: Any = None,
        **options: Unpack[FitOptions],
    ) -> InvariantQuantRegResults:
        """Select the invariant terms at one quantile, and fit them.

        Parameters
        ----------
        tau : float
            The quantile, strictly between 0 and 1; 0.5 by default. ``q`` is statsmodels' name.
        start_params : array, optional
            For statsmodels' ``MICE``, which passes it. The fit needs no start, and only checks
            that its results can be pooled.
        estimator : {"adaptive", "ks-iqr"}
            The unit-free default, or the estimator of Fu and Jiang exactly.
        gamma : float, "auto" or "cv"
            The weight of invariance against fit. "auto", the adaptive default, weighs each
            candidate's drift against its loss, and "cv" goes by held-out loss. KS-IQR's default
            is 20. With 0 the fit is pooled quantile regression on all terms.
        tolerance : float
            By what share of its size an effect may vary between environments, and still count
            as nearly invariant. The default is 0.2, and 0 asks for exact invariance.
        set_aside : bool, label or list of labels
            With True, ``gamma="auto"`` may fit without up to a quarter of the environments, if
            the response follows another law there. False forbids that; labels name them.
        bandwidth : float, optional
            Smooths the objective and the reported fit, in units of y. By default the reported
            fit is exact, except that KS-IQR with a penalty has its published bandwidth.
        kernel : {"gaussian", "logistic", "uniform", "epanechnikov", "laplacian"}
        optimizer : str or Optimizer
            "auto", "branch-and-bound", "enumerate", "gumbel", "stepwise", or an instance.
        max_terms : int, optional
            The most terms to select, the kept ones included. A product from ``curves`` counts.
        moments : function or list of functions, optional
            For KS-IQR's penalty J': each f adds the moment of f(x) for every selected
            column x but the intercept. For example, ``[np.square, np.tanh]``.
        cov_type : {"local", "environments", "nid", "kernel"}
            "local" estimates each row's density at its own noise scale. "environments" also
            counts the variation between environments, for the average effect over new ones; any
            ``groups`` still count, and ``bootstrap`` and ``test_equal`` follow it.
            "nid" is the estimate of R's quantreg. "kernel" is Powell's, at a bandwidth that follows
            the residuals near tau, so on skewed noise it differs from quantreg's "ker". A smoothed
            fit has a sandwich of its own, except under "environments".
        random_state : int or numpy.random.Generator
            Seeds the search's random starts.
        n_jobs : int, optional
            Threads over the rows of a large table, also for what the result computes later. By
            default all cores, or one in a worker.
        progress : bool
            Show a progress bar once the search has run for two seconds.

        Returns
        -------
        InvariantQuantRegResults
        """
        if tau is not None and q is not None:
            raise ValueError("tau and q both name the quantile; pass only one of them.")
        if pd.api.types.is_list_like(tau if q is None else q):
            raise ValueError(
                "fit takes one quantile. For several, call fit_process([0.1, 0.5, 0.9])."
            )
        tau = next(value for value in (tau, q, 0.5) if value is not None)
        checked, n_jobs = self._checked(tau, options), options["n_jobs"]
        if start_params is not None:
            check_poolable(checked, self._numeric.flexible is not None)
        with (
            thread_limit(n_jobs),
            progress_bar("search", "fits", None, options["progress"]) as tick,
        ):
            model, numeric = self._with_curves(checked, [checked.tau], options["moments"])
            submodels = Submodels(numeric.sample, numeric.terms, checked.tau)
            fit = fit_quantile(submodels, checked, tick=tick)
            record = record_of(fit, numeric.all_names, n_jobs)
            (record,) = with_misfits(numeric, [record], curved_only=True)
        _warn([record])
        return InvariantQuantRegResults(model, numeric, record)

    @lists_options
    def fit_process(
        self,
        taus: Iterable[float] = DECILES,
        *,
        common_set: bool = False,
        **options: Unpack[FitOptions],
    ) -> QuantileProcess:
        """Fit at several quantiles, selecting terms at each.

        With ``common_set=True`` all quantiles get the same terms, so that their coefficients can
        be compared: of the sets that they choose alone, and the union of those, the one that
        does best over all of them. ``n_jobs`` is joblib's number of workers; the other options
        are those of `fit`. Quantiles that a censored response does not reach are left out, with
        a warning.
        """
        levels = fractions("taus", taus)
        levels, dropped = estimable(self._numeric.sample, levels)
        checked, workers = self._checked(levels[0], options), _workers(options)
        with thread_limit(workers.n_jobs):
            model, numeric = self._with_curves(checked, levels, options["moments"])
        process = Process(numeric.sample, numeric.terms, numeric.all_names, checked)
        common_set = flag("common_set", common_set) and not self._design.one_cohort  # it has one
        fit = process.fit_common if common_set else process.fit_each
        records = [replace(r, cautions=(*dropped, *r.cautions)) for r in fit(levels, workers)]
        records = with_misfits(numeric, records, curved_only=False)
        _warn(records)
        return QuantileProcess(model, numeric, [replace(r, n_jobs=workers.n_jobs) for r in records])

    @lists_options
    def effect(
        self,
        treatment: str,
        taus: Iterable[float] = QUANTILES,
        *,
        above: Any = None,
        by: Any = None,
        alpha: float = 0.05,
    ) -> EffectResults:
        """What one treatment does to quantiles or probabilities, across sites. Nothing is selected.

        The other terms are adjusters, and each environment has its own level. The estimand is
        the average of the environments' own effects, weighted by ``env_weights``. Its errors treat
        the environments as a sample.

        Parameters
        ----------
        treatment : str
            A binary, factor or numeric term, in no interaction. It may be constant within
            environments, as in a cluster-randomised trial.
        taus : list of float
            The quantiles.
        above : list, optional
            Instead, give the effect on the probability that the response exceeds each of these
            values or labels. With ``Surv`` that is survival. A response with at most seven values,
            or with labels, gets this by default at each level.
        by : str, list of str, array or mapping, optional
            A property of the environments that may explain how the effect varies: anything that
            ``env`` takes, or a mapping from environment to value.
        alpha : float
            Intervals and bands have the level 1 - alpha.

        Returns
        -------
        EffectResults
        """
        treatment_term = find_treatment(self._design, treatment)
        moderator = None if by is None else find_moderator(self._design, by)
        if taus is not QUANTILES and above is not None:
            raise ValueError("Pass taus for quantiles or above for probabilities, not both.")
        asked = {
            "taus": None if taus is QUANTILES else (taus := fractions("taus", taus)),
            "above": above,
        }
        if above is not None:
            positions = read_thresholds(above, self._design.scale)
        elif taus is QUANTILES and self._design.scale:
            above = positions = self._design.scale.values[:-1]
        else:
            positions = fractions("taus", taus)
        view = effect_view(
            self._numeric,
            treatment_term,
            positions,
            moderator,
            fraction("alpha", alpha),
            thresholds=above is not None,
        )
        for message in view.warnings:
            exceptions.warn(message, exceptions.InferenceWarning)
        effect = call(
            "model.effect", repr(treatment), **asked, by=by, alpha=None if alpha == 0.05 else alpha
        )
        return EffectResults(replace(view, call=f"{model_call(self._design)}\n{effect}"))

    @lists_options
    def gamma_path(
        self,
        gammas: Iterable[float] = (0.0, *GAMMAS),
        tau: float = 0.5,
        **options: Unpack[SearchOptions],
    ) -> GammaPath:
        """Fit at each gamma, to see which terms leave as invariance weighs more.

        The options are those of `fit_process`.
        """
        self._design.require_environments("gamma_path")
        if is_number(gammas) and 0 < cast(float, gammas) < 1:
            exceptions.warn(
                f"gamma_path took {gammas} as a gamma, not as the quantile, which is {tau}. For "
                f"the quantile write gamma_path(tau={gammas}); for this one gamma, pass it in a "
                "list.",
                exceptions.IQRegWarning,
            )
        path = sorted(
            {
                positive("each gamma", g, zero=True)
                for g in (gammas if isinstance(gammas, Iterable) else [gammas])
            }
        )
        if not path:
            raise ValueError("gammas is empty; pass at least one number.")
        checked = replace(self._checked(tau, options), gamma="auto")
        numeric = self._with_curves(checked, [checked.tau], options["moments"])[1]
        self._warn_if_two_valued()
        points = gamma_path(numeric.sample, numeric.terms, checked, path, _workers(options))
        return tabulate_path(numeric, checked.tau, points)

    @lists_options
    def cross_validate(
        self, tau: float = 0.5, *, folds: int | None = None, **options: Unpack[SelectionOptions]
    ) -> CrossValidation:
        """Tune, select and fit without each environment in turn, and score the fit there.

        With more than 20 environments, terms are selected without a whole fold of them, in five
        ``folds``; exact coefficients are still fitted without each environment alone. Pass their
        number as ``folds`` to select anew for each. The encoding (levels, knots, centres) comes
        from all rows, but curves are chosen anew. The other options are those of `fit_process`.
        """
        self._design.require_environments("cross_validate")
        checked, workers = self._checked(tau, options), _workers(options)
        numeric = self._numeric.with_moments(options["moments"], checked.estimator)
        if numeric.flexible and numeric.extra is not None:
            raise ValueError("cross_validate cannot combine moments with curves; drop one of them.")
        if len(self.env_labels) - len(checked.set_aside or ()) == 2:
            exceptions.warn(
                "With two environments each fit sees only one, so it cannot use invariance and is "
                "close to the pooled fit. Leaving one out needs at least three environments.",
                exceptions.SimilarEnvironmentsWarning,
            )
        folds = None if folds is None else count("folds", folds, 2)
        self._warn_if_two_valued()
        found = cross_validate(
            numeric.sample, numeric.terms, numeric.flexible, checked, folds, workers
        )
        return tabulate_folds(numeric, checked, found)

    def test_invariance(self, terms: str | Iterable[str], tau: float = 0.5) -> ChiSquaredTest:
        """Test that the named terms have the same coefficients in every environment.

        The intercept, the kept terms and the main effects of interactions are added. Any curves
        are chosen beside these terms alone.
        """
        self._design.require_environments("test_invariance")
        tau, chosen = fraction("tau", tau), self._numeric.terms.keep
        for term in self._design.encoding.find(terms, "terms"):
            chosen = self._numeric.terms.including(chosen, term)
        sample, layout = self._numeric.sample, self._numeric.terms
        self._check_quantile(tau)
        self._warn_if_two_valued()
        if flexible := self._numeric.flexible:
            own = flexible.with_shapes_for(chosen)
            shapes = with_smooths(
                sample, own, chosen, find_shapes(sample, own, chosen, [tau])[0], [tau]
            )
            sample, layout = expand_basis(sample, layout, shapes)
        tested = layout.with_products(chosen)
        test = ColumnSubset(sample, layout, tau, tested).fit(tested).test()
        null = invariance_null(
            self.endog_names, tau, self._numeric.names(chosen), self._numeric.sample.env_intercepts
        )
        return ChiSquaredTest(test.value, test.df, null)

    @lists_options
    def invariant_sets(
        self,
        tau: float = 0.5,
        *,
        alpha: float = 0.05,
        max_terms: int | None = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> InvariantSets:
        """Test every set of terms, and name as causes those that all accepted sets share.

        The chance of naming any false cause is at most ``alpha``, provided that the causes
        number at most ``max_terms``. The limit is 2**20 sets. Any curves are those of the
        default fit, and the guarantee takes them as right.
        """
        self._design.require_environments("invariant_sets")
        tau, alpha = fraction("tau", tau), fraction("alpha", alpha)
        most = None if max_terms is None else count("max_terms", max_terms, 0)
        self._check_quantile(tau)
        self._warn_if_two_valued()
        numeric = self._with_curves(Options.checked(tau, set_aside=()), [tau], None)[1]
        workers = Workers(n_jobs, progress)
        sets, problem = all_sets(numeric.terms, most), (numeric.sample, numeric.terms, tau)
        pvalues = dict(
            zip(sets, for_each_set(invariance_pvalue, problem, sets, workers), strict=True)
        )
        accepted = [terms for terms, pvalue in pvalues.items() if pvalue > alpha]
        limits = for_each_set(partial(confidence_limits, alpha), problem, accepted, workers)
        return intersect(numeric, pvalues, alpha, limits)

    def _checked(self, tau: float, options: SearchOptions) -> Options:
        given: dict[str, Any] = dict(options)
        if self._design.one_cohort:
            given |= one_cohort_options(self._design, given)
        given["set_aside"] = named_aside(self._design, given.get("set_aside", True))
        checked, sample = Options.checked(tau, **given), self._numeric.sample
        if checked.estimator == "ks-iqr":
            sample.response.refuse_if_censored("KS-IQR", "Use the default estimator.")
        if checked.bandwidth:
            sample.response.refuse_if_censored("A fit with a bandwidth", "Leave bandwidth out.")
        self._check_quantile(checked.tau)
        return checked

    def _warn_if_two_valued(self) -> None:
        """For the analyses that return no fit, which would carry this warning."""
        if self._numeric.sample.two_valued:
            exceptions.warn(exceptions.two_valued(self.endog_names), exceptions.InferenceWarning)

    def _check_quantile(self, tau: float) -> None:
        if (scale := self._design.scale) and scale.labels and len(scale.labels) > 2:
            raise ValueError(
                f"The response {self.endog_names!r} holds ordered labels, which have no distances "
                "to fit. Call effect() for a treatment's effect at each level, or give the "
                "labels numbers."
            )
        estimable(self._numeric.sample, [tau])

    def _with_curves(
        self, options: Options, taus: Sequence[float], moments: Moments
    ) -> tuple["InvariantQuantReg", NumericDesign]:
        """The model with any curves chosen, and its design with any further moments."""
        model, numeric = self, self._numeric
        if numeric.flexible is not None:
            shapes = choose_shapes(numeric.sample, numeric.flexible, options, taus)
            numeric = NumericDesign(with_shapes(self._design, shapes))
            model = model_of(numeric.design, type(self))
        return model, numeric.with_moments(moments, options.estimator)


def model_of(
    design: Design, kind: type[InvariantQuantReg] = InvariantQuantReg
) -> InvariantQuantReg:
    """The model of a design that is already built."""
    model = kind.__new__(kind)
    Specification.__init__(model, design)
    return model


def _workers(options: SearchOptions) -> Workers:
    return Workers(options["n_jobs"], options["progress"])


def _warn(records: Sequence[Record]) -> None:
    """Issue each distinct warning once, with the quantiles that it concerns."""
    where: dict[tuple[str, str], list[float]] = {}
    for record in records:
        for caution in record.cautions:
            where.setdefault(caution, []).append(record.options.tau)
    for (category, message), taus in where.items():
        if category not in ("", HEADLINE, METHOD):
            prefix = f"At tau = {listing(taus, 20)}: " if len(taus) < len(records) else ""
            exceptions.warn(prefix + message, getattr(exceptions, category))
