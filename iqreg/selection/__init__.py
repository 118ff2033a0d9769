"""Which set of terms is chosen, and which environments are set aside.

One choice reads from the top down:

    selector     the steps of a choice, in order
    proposals    which sets are worth measuring on the rows
    pruning      which of a set's terms have signal
    figures      what is measured of a set
    score        one number from those figures
    rule         which set wins, and the verdict on it
    aside        the choice again, without odd environments
    gaps         how far an environment lies from a fit
    explanation  why each other term was left out
    constants    every number that was tuned
"""
