"""The constants of the rule. ``benchmarks/rule.py`` passes in others, to see what each buys."""

from dataclasses import dataclass

from iqreg.graphs.families import Prior

TOLERANCE = 0.2  # the default of the user's own option


@dataclass(frozen=True, kw_only=True)
class Constants:
    # Signal
    family_level: float = 0.03  # the chance of keeping any idle term, however many there are

    # The score
    clear: float = 2.0  # drift has its full weight beyond this many standard deviations of noise
    gentle: float = 1 / TOLERANCE**2  # ... and at most this weight within them
    charge: float = 20.0  # the squared t-statistic that a term costs
    uneven: float = 100.0  # the weight of unequal spread, which effects of y nearly always bring
    uneven_cap: float = 0.5  # ... capped, since invariance at one quantile allows it
    weighted: float = 0.75  # rows are weighted by precision if that leaves under this share

    # Which sets hold
    plain: float = 0.01  # a p-value over this is a plain pass
    explained: float = 0.5  # without one, a set must explain this share of what all terms do
    steadier: float = 0.7  # ... and, if it fails the test, have this share of their drift
    noise_share: float = 1.5  # drift is slight within this many tolerances of the residual scale
    visibly_uneven: float = 0.001  # the spread varies by over about 3%

    # Evidence against a term, and for a cause
    graph: Prior = Prior()
    sure: float = 0.95  # the graph's probability that counts as evidence
    unlinked: float = 0.1  # under this probability it finds no arrow to y
    contrast: float = 4.0  # times a set's squared drift: that of a set which is ruled out
    bare_uneven: float = 0.01  # the fit on no terms is also ruled out if its spread varies by 10%
    evens: float = 0.5  # a term evens out the spread if it leaves under this share of unevenness

    # Proposals
    slack: float = 0.15  # how far the stand-in may overrate a score
    most_confirmed: int = 12
    no_doubt: float = 30.0  # standard deviations of drift at which all terms surely fail the test

    # Odd environments
    minority: float = 0.25  # of the environments
    most_weight: float = 1 / 3
    suspect: float = 2.0  # times the typical gap, under a fit that the odd ones still pull at
    likely: int = 6  # environments that the stand-in is asked to do without
    odd: float = 4.0  # times the others' gap, under the fit without them
    least_gap: float = 2.5  # ... and at least this many tolerances of the residual scale

    # Whole steps, which only the benchmark switches off
    mean: bool = True  # a clear effect on the mean is signal too
    as_even: bool = True  # a set that fails the test must spread as evenly as all terms
    weed: bool = True  # the graph drops terms from the best set
    credible: bool = True  # ... and keeps others out only if it agrees with that set
    comeback: bool = True  # a term of the ordinary fit returns unless there is evidence against it
    needed: bool = True  # an environment stays if a set that holds suits it
