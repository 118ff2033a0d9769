"""The steps from each released format to the next.

Raise FORMAT, and add a step, whenever `designs` or `records` writes anything new.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from iqreg._columns import few_values

FORMAT = 4
Content = dict[str, Any]


def _fits(content: Content) -> list[Content]:
    return content.get("fits") or [content["fit"]]


def _from_format_1(content: Content) -> Content:
    design = content["design"]
    design |= {"outcome": None, "clusters": None}
    # With unnamed arrays, a term could refer to its column by the name that it had before
    # the constant became "const".
    for term in design["encoding"]["terms"] if design["formula"] is None else ():
        term["factors"], term["blocks"] = (term["name"],), [[(term["name"], None)]]
    for fit in _fits(content):
        fit["options"] |= {"tolerance": 0.2, "set_aside": ()}
        fit |= {
            "aside": (),
            "screened": None,
            "standing": None,
            "omissions": None,
            "error_df": np.inf,
        }
        fit["level_variances"] = np.zeros(len(design["env_labels"]))  # its root holds them
        for row in fit["tuning"]:
            row["drift"] = np.nan
    return content


def _from_format_2(content: Content) -> Content:
    content["design"] |= {"weights_columns": [], "groups_columns": []}
    content["design"] |= {"curves": False, "variables": None}
    content["design"]["encoding"]["shapes"] = None
    for fit in _fits(content):
        fit |= {"roles": None, "blind": None, "clusters": None, "bent": frozenset()}
    return content


def _from_format_3(content: Content) -> Content:
    if "design" in content:
        values = few_values(y) if len(y := content["design"]["y"]) else None
        scale = None if values is None else {"values": values.tolist(), "labels": None}
        content["design"] |= {"sides": None, "censoring": None, "scale": scale, "has_subset": False}
        for bend in (content["design"]["encoding"]["shapes"] or {"bends": []})["bends"]:
            bend["group"] = None
        for role in (role for fit in _fits(content) for role in fit["roles"] or ()):
            role |= {"copies": (), "tested": None, "sizes": []}
    else:  # an effect
        content["data"] |= {"n_left": 0, "n_right": 0, "event": None}
        content |= {"on_mass_point": np.zeros(len(content["table"]["index"]), bool), "notes": []}
        content["call"] = None
    return content


_STEPS: dict[int, Callable[[Content], Content]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
}


def migrate(content: Content, version: int) -> Content:
    """Bring unpacked content of the given format up to the present one."""
    for step in range(version, FORMAT):
        content = _STEPS[step](content)
    return content
