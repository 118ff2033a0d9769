"""Which set is chosen, which environments are set aside, and which terms are confirmed.

One choice reads from the top down:

    selector     the steps of a choice, in order
    proposals    which sets are worth measuring on the rows
    pruning      which of a set's terms have signal
    figures      what is measured of a set
    score        one number from those figures
    rule         which set wins, and the verdict on it
    objections   whether the evidence against a term is clear
    additions    what changes when a term joins a set
    aside        the choice again, without odd environments
    gaps         how far an environment lies from a fit
    explanation  why each other term was left out
    roles        which terms are confirmed as causes
    twins        screened-out terms that would do as well
    constants    every number that was tuned
"""
