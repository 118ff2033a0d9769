"""Which terms are confirmed as causes, and the role of every other."""

import numpy as np
import pandas as pd

from iqreg.results.base import ResultsBase
from iqreg.results.fit_tables import near_copy_groups, roles_table

# By reason, as `selection.roles` and `selection.explanation` give them.
_EVIDENCE = {
    "confirmed": "its effect is stable, and the other columns point from it to the response",
    "effect varies": "its effect differs between environments by more than the tolerance",
    "no clear effect": "it has no clear effect beside the other selected terms",
    "set not invariant": "the selected set is not invariant",
    "nothing ruled out": "it is stable, but the environments ruled out no rival set",
    "has a twin": "it is stable, but a near-copy that was left out would do as well",
    "is a twin": "it was left out, but would do as well as a selected term",
    "identity": "the selected terms determine the response almost exactly, in either direction",
    "two-valued response": "the response has two values, so its quantiles are uninformative",
    "one cohort": "there are no environments to compare, so invariance was not tested",
    "weak effect": "it is stable, but weak at this quantile",
    "not in the graph": "it is stable, but its direction could not be checked",
    "direction unsure": "it is stable, but the other columns do not confirm its direction",
    "breaks invariance": "with it, the fit differs between environments",
    "uneven spread": "with it, the residuals spread unequally between environments",
    "no signal": "it has no clear effect beside the selected terms",
    "not estimable": "the response is censored before this quantile at one of its levels",
    "screened out": "it showed no link to the response in screening",
    "signal with others": "it has an effect only together with other left-out terms",
    "only where set aside": "it varies only in environments that were set aside",
    "over max_terms": "it has an effect, but the set was full",
    "direction in doubt": "it has an effect, but the other columns speak against its direction",
    "borderline": "it has an effect, but improves the fit too little for the drift that it adds",
}


class Causes(ResultsBase):
    def _roles(self, figures: bool = False) -> pd.DataFrame:
        if (table := roles_table(self._numeric, self._record, figures)) is None:
            raise ValueError(
                "Causes need the rows, and an earlier release saved this result without them. "
                "Fit the model again."
            )
        return table

    @property
    def causes(self) -> list[str]:
        """The selected terms that are confirmed as causes: often few, and often none.

        The invariance of the response and a graph of all columns must agree on each, in
        environments that ruled out a rival set. Neither can see a hidden confounder that acts
        alike everywhere. A term that is missing here may still be a cause; see `roles`.
        """
        table = self._roles()
        return list(table.index[table["role"] == "cause"])

    @property
    def tested_causes(self) -> list[str]:
        """Those of `causes` that the environments put to the test.

        They moved the term, the response followed, and without it the fit is no longer invariant.
        So a hidden confounder that acts alike everywhere cannot explain it, as it could the others.
        """
        table = self._roles()
        if table["tested"].hasnans:
            raise ValueError(
                "An earlier release saved this result without its rows, and did not record which "
                "causes were tested. Fit the model again."
            )
        return list(table.index[table["tested"]])

    def roles(self) -> pd.DataFrame:
        """A row per term: what the data say that it is, and why.

        Returns
        -------
        DataFrame
            ``role`` is "cause", "unconfirmed" (it has an effect, but the data do not identify
            it as a cause), "varies" or "no signal". ``selected`` says whether it is in the fit,
            ``kept`` whether that is your own claim, ``tested`` whether it is among the
            `tested_causes`, and ``evidence`` gives the reason in words. ``direction`` is the
            graph's probability of an edge from the term to the response or its spread, which is no
            finding by itself. ``signal_pvalue`` tests its effect. ``varies_pvalue`` tests that this
            is the same everywhere or, for a left-out term, that the fit with it is no less
            invariant. ``coef`` is the coefficient of its most significant ``column``.
            ``coef_without`` is that of the exact fit without the terms that may be effects of the
            response, with the 95% limits ``coef_without_lower`` and ``coef_without_upper``.
        """
        table = self._roles(figures=True)
        claim = np.where(table["kept"], "kept as your own claim; ", "")
        among: dict[str, str] = {}
        for own, others in near_copy_groups(self._numeric, self._record).items():
            among |= dict.fromkeys([own, *others], f" (one of {', '.join([own, *others])})")
        evidence = [
            prefix + _EVIDENCE[why] + among.get(term, "")
            for prefix, (term, why) in zip(claim, table["reason"].items(), strict=True)
        ]
        return table.assign(reason=evidence).rename(columns={"reason": "evidence"})
