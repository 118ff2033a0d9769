"""The constants of the rule. D is a set's drift, s its residual scale, and t the tolerance."""

from dataclasses import dataclass

from iqreg.graphs.local_scores import Prior

TOLERANCE = 0.2  # the default of the user's own option


@dataclass(frozen=True, kw_only=True)
class Constants:
    family_wise_level: float = 0.03  # of the terms' Wald tests, by Bonferroni

    # The criterion
    drift_sds: float = 2.0  # D^2 / s^2 has its full weight beyond this many standard deviations
    noise_weight: float = 1 / TOLERANCE**2  # ... and at most this weight within them
    term_penalty: float = 20.0  # the Wald statistic that a term needs to lower the criterion
    scale_weight: float = 100.0  # of unequal scales, which descendants of y nearly always bring
    scale_cap: float = 0.5  # ... capped, since invariance at one quantile allows them
    kish_share: float = 0.75  # rows are weighted by precision if Kish's size falls below this

    # Which sets are admissible
    clear_level: float = 0.01  # a p-value over this is a clear pass; over 0.001 it is a pass
    explained_share: float = 0.5  # without one, a set must explain this share of what all terms do
    drift_reduction: float = 0.7  # ... and, if it fails the test, have this share of their D / s
    slight_drift: float = 1.5  # D is slight under this multiple of t s
    scale_margin: float = 0.001  # scales are unequal once they vary by about 3%

    # Evidence against a term, and for a cause
    graph: Prior = Prior()
    certain: float = 0.95  # the posterior probability that counts as evidence
    no_edge: float = 0.1  # under this probability the graph has no edge to y
    rival_ratio: float = 4.0  # a set is ruled out at this multiple of another's D^2 / s^2
    null_scale_variation: float = 0.01  # the null model is also ruled out if scales vary by 10%
    identity: float = 0.02  # residuals under this share of y's spread make an identity
    scale_reduction: float = 0.5  # a term equalises the scales if it leaves under this share

    # Candidates
    approximation_error: float = 0.15  # how far the approximation may overstate the criterion
    most_fitted: int = 12
    most_refitted: int = 3  # from the second ranking
    certain_drift: float = 30.0  # standard deviations at which the full model surely fails

    # Outlying environments. The ratios are of root mean square gaps.
    most_aside: float = 0.25  # of the environments
    most_aside_weight: float = 1 / 3
    suspect_ratio: float = 2.0  # over the median gap, in a fit that includes the suspect
    most_deleted: int = 6  # environments that are tried out of the fit one at a time
    outlier_ratio: float = 4.0  # over the others' drift and its own noise, in the fit without it
    least_gap: float = 2.5  # ... and at least this multiple of t s
