"""A regression's estimates, one to a line."""

from typing import Any

import numpy as np
import pandas as pd

from fusiontorch._support.words import number

EVERY_GROUP = "all"


def estimates(model: Any, responses: list[str]) -> pd.DataFrame:
    """The summary's table, with the response, the term and the group in columns of their own."""
    terms = [(term, str(k)) for k in range(model.n_groups_) for term in own_terms(model)]
    terms += [(model.common_names_[c], EVERY_GROUP) for c in np.flatnonzero(model.support_)]
    table = pd.DataFrame([(name, *term) for name in responses for term in terms])
    return with_estimates(table, model.summary())


def covariance(model: Any) -> np.ndarray | None:
    """That of the `estimates`, which run response by response. The fit's run term by term."""
    if (by_term := model._fit.covariance) is None:
        return None
    order = np.arange(len(by_term)).reshape(-1, model._fit.beta.shape[1]).T.ravel()
    return by_term[np.ix_(order, order)]


def term_columns(table: pd.DataFrame) -> pd.Series:
    """The column behind each line's term, which for a level of a category is the category."""
    return table["term"].map(lambda term: term.partition("[")[0])


def with_estimates(table: pd.DataFrame, summary: Any) -> pd.DataFrame:
    """Each line's response, term and group, joined to the summary's figures."""
    table.columns = ["response", "term", "group"]
    sources = {"estimate": "coef", "std_error": "std err", "low": "[0.025", "high": "0.975]"}
    sources["p_value"] = "P>|t|"
    found = summary.coefficients.reset_index(drop=True).reindex(columns=sources.values())
    return table.join(found.set_axis(list(sources), axis=1))


def own_terms(model: Any) -> list[str]:
    """Those of each group. A column that is called "intercept" must not pass for it."""
    first, *others = model.varying_names_
    return [first, *(f"{term} (column)" if term == first else term for term in others)]


def for_reading(table: pd.DataFrame) -> pd.DataFrame:
    """With each interval in one cell."""
    ends = zip(table["low"], table["high"], strict=True)
    shown = table[["response", "term", "group", "estimate"]].assign(
        interval=[f"{number(low, 4)} to {number(high, 4)}" for low, high in ends],
        p=["<0.001" if p < 0.001 else number(round(p, 3)) for p in table["p_value"]],
    )
    if table["std_error"].isna().all():
        shown = shown.drop(columns=["interval", "p"])
    shown = shown.rename(columns={"interval": "95% interval"})
    return shown.drop(columns="response") if table["response"].nunique() == 1 else shown


def by_name(values: np.ndarray, terms: list[str], responses: list[str]) -> dict[str, Any]:
    """Each term's value or, with several responses, its value for each."""
    columns = values.reshape(len(responses), len(terms)).T.tolist()
    return {
        term: column[0] if len(responses) == 1 else dict(zip(responses, column, strict=True))
        for term, column in zip(terms, columns, strict=True)
    }
