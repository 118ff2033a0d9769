"""Which set is chosen, which environments are set aside, and which terms are confirmed.

Start at `selector`, which has the steps of the default rule in order.
"""
