"""Tests of linear hypotheses on the coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .._inference.intervals.registry import checked_method
from .coefficients import CoefficientResults
from .contrasts import Contrasts, read_hypotheses


class HypothesisResults(CoefficientResults):
    """statsmodels' tests, by the profile test. Far from all bounds they are Wald's."""

    def t_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        use_t: bool | None = None,
        *,
        method: str | None = None,
    ) -> Any:
        """Test linear hypotheses one at a time, by the profile test.

        Parameters
        ----------
        r_matrix : array_like, str or tuple
            Rows R, a pair (R, q), or text such as ``"a - b = 1, c"``.
        cov_p : array_like, optional
            A covariance for a Wald test, which is refused under inequalities.
        use_t : bool, optional
            By default the fit's.
        method : str, optional
            As in `conf_int`, for the p-values and the intervals.

        Returns
        -------
        ContrastResults
            With `effect`, `sd`, `pvalue` and ``conf_int(alpha, method)``.
        """
        rows, values = read_hypotheses(r_matrix, self._names)
        if cov_p is not None:
            return self._test_with_given_covariance(
                "t_test", (rows, values), cov_p=np.asarray(cov_p), use_t=use_t
            )
        use_t = self.use_t if use_t is None else use_t
        return Contrasts(self._uncertainty, rows, values, use_t, checked_method(method))

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
        *,
        method: str | None = None,
    ) -> Any:
        """Test linear hypotheses jointly, by the profile test; far from all bounds it is Wald's.

        The arguments are statsmodels', and `method` as in `conf_int`. Under inequalities `cov_p`,
        `invcov` and `df_constraints` are refused. The statistic is always a scalar.
        """
        rows, values = read_hypotheses(r_matrix, self._names)
        if any(argument is not None for argument in (cov_p, invcov, df_constraints)):
            return self._test_with_given_covariance(
                "wald_test", (rows, values), cov_p, invcov, use_f, df_constraints, scalar=True
            )
        use_f = self.use_t if use_f is None else use_f
        statistic, df = self._uncertainty.joint_test(rows, values, use_f, method)
        if use_f:
            return ContrastResults(F=statistic / df, df_denom=self._uncertainty.df(True), df_num=df)
        return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2")

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any:
        """Return `wald_test` with the F distribution."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """Test each term by `wald_test`; without a formula, each coefficient.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one column.
        extra_constraints : list of (str, hypotheses), optional
            Further tests, each with its name.
        combine_terms : list of str, optional
            For each text, a joint test of all the terms whose names contain it.
        scalar : bool
            As in `wald_test`.
        """
        identity = np.eye(len(self._names))
        by_term = [(name, identity[list(columns)]) for name, columns in self._term_columns()]
        hypotheses = [(name, rows) for name, rows in by_term if len(rows) > 1 or not skip_single]
        for text in combine_terms or ():
            parts = [rows for name, rows in by_term if text in name]
            if not parts:
                raise ValueError(f"combine_terms has {text!r}, which is in no term's name.")
            hypotheses.append((text, np.vstack(parts)))
        hypotheses += extra_constraints or []

        tests = [self.wald_test(rows) for _, rows in hypotheses]
        columns = {
            "statistic": [test.statistic for test in tests],
            "pvalue": [test.pvalue for test in tests],
            "df_constraint": [test.df_num if self.use_t else test.df_denom for test in tests],
        }
        if self.use_t:
            columns["df_denom"] = [test.df_denom for test in tests]
        table = pd.DataFrame(columns, index=[name for name, _ in hypotheses])
        found = WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)
        found.temp = hypotheses  # statsmodels' name
        return found

    def _term_columns(self) -> list[tuple[str, Sequence[int]]]:
        """Return each term's name and coefficients; a formula's are known without the data."""
        terms = self.model._terms()
        if terms.formula is None:
            return [(term.name, term.columns) for term in terms.terms]
        spec = terms.formula.spec
        position = {name: j for j, name in enumerate(self._names)}
        found: list[tuple[str, Sequence[int]]] = []
        for term, span in spec.term_slices.items():
            columns = [position[name] for name in spec.column_names[span] if name in position]
            if columns:
                found.append((term.name() if hasattr(term, "name") else str(term), columns))
        return found

    def _test_with_given_covariance(self, name: str, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError(
            f"{name} with cov_p, invcov or df_constraints is not available for this fit. Give "
            "cov_type to fit()."
        )
