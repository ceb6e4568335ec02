"""The commented problem file that `hjbpod init` writes."""

import scipy.sparse as sparse

from ..problem.controls import ControlBox
from ..problem.cost import QuadraticCost
from ..problem.problem import Problem


def template(case: Problem) -> str:
    """A file that states this built-in case, and shows where a user's own model goes."""
    cost, controls = case.cost, case.controls
    assert isinstance(cost, QuadraticCost) and isinstance(controls, ControlBox)
    first = float(cost.state_weight.diagonal()[0])
    is_number = abs(cost.state_weight - first * sparse.eye_array(case.model.size)).max() == 0
    target = 'target = "case"  # or a vector' if case.target.any() else '# target = "target.csv"'
    levels = f"{'' if controls.levels_given else '# '}levels = {controls.counts}"
    own_steps = "" if case.stepping == "accurate" else f'; the built-in case has "{case.stepping}"'
    stepping = f'stepping = "accurate"  # the differential equation itself{own_steps}\n' * (case.stepping != "discrete")
    return f"""\
# A problem for hjbpod. Run it with: hjbpod solve THIS_FILE
# Any matrix or vector may be written out, or named as "FILE" or "FILE:VARIABLE", relative to this file.
format_version = 1

[model]  # mass y' = operator y + input u + mass polynomial(y)
case = "{case.name}"  # for your own model, replace this line by those below
# operator = "model.mat:A"
# input = "model.mat:B"         # one column for each control
# mass = "model.mat:M"          # the identity if left out
# polynomial = [0, 1, 0, -1]    # y - y^3, entry by entry
# initial_state = "start.csv"
# other_starts = "starts.csv"   # further states that the controller must serve, one a row

[cost]  # the integral of exp(-discount t) ((y - target) state_weight (y - target) + u control_weight u)
state_weight = {repr(first) if is_number else '"case"'}  # a number, a diagonal or a matrix
control_weight = {float(cost.control_weight[0, 0])!r}
discount = {case.discount!r}
{target}

[controls]  # one entry for each input, inf for no bound; or a finite set, as values = [-1, 0, 1]
lower = {controls.lower.tolist()}
upper = {controls.upper.tolist()}
{levels}  # evenly spaced values that the solve tries

[time]  # of the simulations; the controller itself is for all time
step = {case.typical_step:.10g}
horizon = {case.times[-1]:.10g}
{stepping}
# [sensors]  # to control from a few measurements; `hjbpod sensors` proposes places
# matrix = "sensors.mtx"        # one row for each sensor
# noise = 0.01                  # their standard deviation

[settings]  # whatever is left out is chosen automatically
# law = "grid"
# scheme = "paper"
# modes = 3
# nodes = 200000
# tolerance = 1e-6
# time_limit = 60
"""
