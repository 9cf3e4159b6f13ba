"""The paper's Algorithm 1, which grows a space until its errors are certified, and the account that it gives.

`algorithm.py` reads beside the paper's listing. `refine.py` checks a `request.py` and sets up a `task.py`. A `run.py`
is the state of one pass through the loop, `audit.py` proves each cycle's gains, and `report.py` makes the `result.py`,
with the finite-run certificate of the bulk-coverage contraction theorem. The *incumbent* is the space so far, a
*candidate* is a function that might join it, and a *cycle* is one turn of the loop. `exchange.py` and `shadow.py` make
several runs and keep the best, `adapt.py` refines the mesh first, and `single_step.py` and `bordered.py` use one step.
"""
