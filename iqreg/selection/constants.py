"""The constants of the rule. ``benchmarks/rule.py`` passes in others, to see what each buys."""

from dataclasses import dataclass

TOLERANCE = 0.2  # the default of the user's own option


@dataclass(frozen=True, kw_only=True)
class Constants:
    # The score
    clear: float = 2.0  # drift has its full weight beyond this many standard deviations of noise
    gentle: float = 14.0  # ... and this weight within them
    charge: float = 20.0  # the squared t-statistic that a term costs
    uneven: float = 100.0  # the weight of unequal spread, which effects of y nearly always bring
    uneven_cap: float = 0.5  # ... capped, since invariance at one quantile allows it
    weighted: float = 0.75  # rows are weighted by precision if that leaves under this share

    # The choice and the verdict
    steadier: float = 0.7  # of the drift on all terms
    kept: float = 0.5  # the share of what all terms explain, under which a set passes by its noise
    clean: float = 0.01  # ... unless it has this p-value, equal spread and a common intercept
    faultless: float = 0.05  # an ordinary fit with this p-value pays no charge
    noise_share: float = 1.5  # drift is slight within this many tolerances of the residual scale
    visibly_uneven: float = 0.001  # the spread varies by over about 3%

    # Signal
    signal: float = 1.3  # times log(N): the squared t-statistic that a term needs to stay
    family_level: float = 0.03  # the chance of keeping any idle term, however many there are
    wary: bool = True  # a term must be significant against the drift, and within environments

    # Proposals
    rungs: tuple[float, ...] = (0.25, 4.0, 16.0)  # further weights of drift, over the rule's own
    slack: float = 0.15  # how far the stand-in may overrate a score
    most_confirmed: int = 12
    rounds: int = 2
    leniency: float = 0.7  # of the signal that pruning asks for, since the stand-in's is rough
    no_doubt: float = 30.0  # standard deviations of drift at which all terms surely fail the test

    # Odd environments
    minority: float = 0.25  # of the environments
    most_weight: float = 1 / 3
    suspect: float = 2.0  # times the typical gap, under a fit that the odd ones still pull at
    likely: int = 6  # environments that the stand-in is asked to do without
    odd: float = 4.0  # times the others' gap, under the fit without them
    least_gap: float = 2.5  # ... and at least this many tolerances of the residual scale
    needed: bool = True  # an environment stays if a set that holds suits it
