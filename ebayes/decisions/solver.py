"""The integer programme of `allocate`, solved in a process of its own.

The solver takes no notice of Ctrl-C, and prints from C. A process can be stopped, and silenced.
That one runs this file as a script, and so loads nothing else of the package.
"""

import io
import os
import subprocess
import sys
from typing import Any

import numpy as np

SECONDS = 120


def best_plans(benefits: Any, cost: Any, owner: Any, budget: float) -> tuple[Any, Any]:
    """For each row of benefits: the choice, and the share by which it might still be beaten.

    That share is NaN if no plan was found.
    """
    request = io.BytesIO()
    np.savez(request, benefits=benefits, cost=cost, owner=owner, budget=budget)
    command, paths = [sys.executable, "-P", __file__], os.pathsep.join(filter(None, sys.path))
    answer = subprocess.run(
        command,
        input=request.getvalue(),
        capture_output=True,
        env=os.environ | {"PYTHONPATH": paths},
    )
    if answer.returncode:
        raise MemoryError(f"The solver's process died. {answer.stderr.decode(errors='replace')}")
    plans = np.load(io.BytesIO(answer.stdout))
    return plans["chosen"], plans["gaps"].tolist()


def _best(benefit: Any, cost: Any, owner: Any, budget: float) -> tuple[Any, float]:
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import csr_array

    useful = (benefit > 0) & (cost <= budget * (1 + 1e-12))
    if not useful.any():
        return useful, 0.0
    once = LinearConstraint(csr_array((np.ones(len(owner)), (owner, np.arange(len(owner))))), ub=1)
    # The solver's tolerances are absolute, so benefits and costs are put on a large scale.
    gain, share = 1e4 * benefit / benefit[useful].max(), 1e6 * cost / budget
    for slack in (1e-7, -1e-5, -1e-3, -1.0):
        result = milp(
            -gain * useful,
            integrality=np.ones(len(cost), int),
            bounds=Bounds(0, useful.astype(float)),
            constraints=[once, LinearConstraint((share * useful)[None], ub=1e6 + slack)],
            options={"mip_rel_gap": 1e-9, "time_limit": SECONDS},
        )
        if result.x is not None and cost @ (result.x > 0.5) <= budget * (1 + 1e-12):
            return result.x > 0.5, float(result.mip_gap or 0)
    return useful, np.nan


def _serve() -> None:
    given, answer = np.load(io.BytesIO(sys.stdin.buffer.read())), io.BytesIO()
    with os.fdopen(os.dup(1), "wb") as out:
        os.dup2(2, 1)
        rest = given["cost"], given["owner"], float(given["budget"])
        chosen, gaps = zip(*(_best(benefit, *rest) for benefit in given["benefits"]), strict=True)
        np.savez(answer, chosen=chosen, gaps=gaps)
        out.write(answer.getvalue())


if __name__ == "__main__":
    _serve()
