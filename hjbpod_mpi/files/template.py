"""The commented problem file that `hjbpod init` writes."""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from .._types import Array
from ..problem.arrays import dense
from ..problem.controls import ControlBox
from ..problem.cost import QuadraticCost
from ..problem.problem import Problem


def _line(key: str, array: Any, example: str, remark: str) -> str:
    """A comment with the `example`, if the case has no such array."""
    return f"{f'# {key} = {example}' if array is None else f'{key} = {dense(array).tolist()}':30}  # {remark}"


def _sides(case: Problem) -> Array | tuple[None, None]:
    bounds = case.state_bounds
    if bounds is None:
        return None, None
    sides = np.outer([-1, 1], np.full(case.model.size, np.inf))
    sides[:, bounds.rows] = bounds.lower, bounds.upper
    return sides[:, :1] if np.all(sides == sides[:, :1]) else sides


def template(case: Problem) -> str:
    """A file that states this built-in case, and shows where a user's own model goes."""
    cost = case.cost
    controls = case.controls
    sensors = case.sensors
    points = case.set_points
    bounds = case.state_bounds
    lower, upper = _sides(case)
    assert isinstance(cost, QuadraticCost) and isinstance(controls, ControlBox)
    outputs = ""
    if cost.output is not None and cost.aims_at_outputs:
        wanted = (cost.output @ cost.target).round(12)
        outputs = f"output = {dense(cost.output).tolist()}\noutput_target = {wanted.tolist()}"
    first = float(cost.state_weight.diagonal()[0])
    is_number = abs(cost.state_weight - first * sparse.eye_array(cost.state_weight.shape[0])).max() == 0
    target = 'target = "case"  # or a vector' if case.target.any() else '# target = "target.csv"'
    levels = f"{'' if controls.levels_given else '# '}levels = {controls.counts}"
    own_steps = "" if case.stepping == "accurate" else f'; the built-in case has "{case.stepping}"'
    stepping = f'stepping = "accurate"  # the default: the differential equation itself{own_steps}\n'
    if case.stepping == "discrete":
        stepping = ""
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
{_line("disturbance", case.disturbance, '"forces.csv"', "a column for each unknown constant force")}

[cost]  # the integral of exp(-discount t) ((y - target) state_weight (y - target) + u control_weight u)
state_weight = {repr(first) if is_number else '"case"'}  # a number, a diagonal or a matrix
control_weight = {float(cost.control_weight[0, 0])!r}
discount = {case.discount!r}
{outputs or target}
{_line("control_target", cost.control_target if cost.control_target.any() else None, "[1]", "the steady control")}
{_line("slew_weight", cost.slew_weight, "0.01", "a step costs this times (change of u)^2 / step more")}
{_line("set_point_range", points and np.array([points.lower, points.upper]), "[0, 1]", "of output_target")}

[controls]  # one entry for each input, inf for no bound; or a finite set, as values = [-1, 0, 1]
lower = {controls.lower.tolist()}
upper = {controls.upper.tolist()}
{levels}  # evenly spaced values that the solve tries
{_line("max_slew", controls.max_slew, "2", "the largest change in a unit of time")}

{"# " if bounds is None else ""}[state_bounds]  # they hold along each step, and come before the cost
{_line("lower", lower, "-inf", "one number, or one for each unknown")}
{_line("upper", upper, "1", "likewise")}

[time]  # of the simulations; the controller itself is for all time
step = {case.typical_step:.10g}
horizon = {case.times[-1]:.10g}
{stepping}
{"# " if sensors is None else ""}[sensors]  # to control from a few measurements; `hjbpod sensors` proposes places
{_line("matrix", sensors and sensors.matrix, '"sensors.mtx"', "one row for each sensor")}
{_line("noise", sensors and sensors.noise, "0.01", "their standard deviation")}

[settings]  # whatever is left out is chosen automatically
# law = "grid"
# scheme = "paper"
# modes = 3
# nodes = 200000
# tolerance = 1e-6
# time_limit = 60
"""
