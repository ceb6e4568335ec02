"""One tiny plant as a problem file, with any set of features, and its closed loop by separate code.

The plant is a damped oscillator, which is also the complex `z' = (-0.3 - i) z + i u`.
"""

import json

import numpy as np
from scipy.linalg import expm

MODELS = ("simulator", "data", "complex", "singular mass")
LIMITS = ("state bounds", "constraints", "max_slew", "slew_weight", "set points", "disturbance", "sensors")
ENDINGS = ("terminal_cost", "diffusion", "target_set")
FEATURES = (*LIMITS, *MODELS, *ENDINGS)

OPERATOR, INPUT, START = np.array([[-0.3, 1], [-1, -0.3]]), np.array([0.0, 1.0]), np.array([1.0, 0.0])
STEP, STEPS, DISCOUNT, CONTROL_WEIGHT = 0.25, 20, 0.2, 0.3
SLOWEST, MAX_SLEW, SLEW_WEIGHT, TERMINAL_WEIGHT, RADIUS = -0.55, 1.0, 0.02, 2.0, 0.2  # SLOWEST bounds the velocity
_FLOW = expm(STEP / 10 * np.block([[OPERATOR, INPUT[:, None]], [np.zeros((1, 3))]]))[:2]


def substeps(point, control):
    points = [point]
    for _ in range(10):
        points.append(_FLOW @ np.append(points[-1], control))
    return np.array(points)


def _point(state):
    return np.array([state[0].real, state[0].imag]) if np.iscomplexobj(state) else state[:2]


def step(state, control):
    point = substeps(_point(state), control)[-1]
    return [point @ [1, 1j]] if np.iscomplexobj(state) else point


def distance(state):
    return np.sum(_point(state) ** 2, axis=0) - RADIUS**2


def speeding(state, control):
    """Of the real state or the complex one. With an algebraic unknown, the first is still the oscillator."""
    return _point(state)[1] ** 2 - SLOWEST**2


def lift(features):
    """The matrix from (position, velocity) to the real state. An algebraic unknown copies the first unknown."""
    if "singular mass" not in features:
        return np.eye(2)
    return np.array([[1.0, 0], [1, 0], [0, 1], [0, 1]] if "complex" in features else [[1.0, 0], [0, 1], [1, 0]])


def _model(features, folder):
    is_singular = "singular mass" in features
    model = {"operator": OPERATOR.tolist(), "input": INPUT.tolist(), "initial_state": (lift(features) @ START).tolist()}
    if "complex" in features:
        size = 1 + is_singular
        np.savez(folder / "z.npz", A=np.array([[-0.3 - 1j, 0], [1, -1]])[:size, :size], B=np.array([[1j], [0]])[:size])
        model = {"operator": "z.npz:A", "input": "z.npz:B", "initial_state": [1] * size}
    elif is_singular:
        model |= {"operator": [[-0.3, 1, 0], [-1, -0.3, 0], [1, 0, -1]], "input": [0, 1, 0]}
    np.save(folder / "start.npy", [1 + 0j] if "complex" in features else START)
    start = "start.npy"
    if "simulator" in features:
        model = {"step_function": "step", "opaque": True, "initial_state": start}
    if "data" in features:
        random = np.random.default_rng(0)
        for number in range(8):
            states, controls = [random.uniform(-1.5, 1.5, 2)], random.uniform(-1, 1, (30, 1))
            for control in controls:
                states.append(substeps(states[-1], control)[-1])
            recorded = np.array(states) @ [[1], [1j]] if "complex" in features else states
            np.savez(folder / f"run{number}.npz", Y=recorded, U=controls)
        kept = model if "simulator" in features else {"initial_state": start}
        model = kept | {"runs": {"states": "run*.npz:Y", "controls": "run*.npz:U"}}
    if is_singular:
        model["mass"] = [1, 0] if "complex" in features else [1, 1, 0]
    return model


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(entry)}" for key, entry in value.items()) + "}"
    return json.dumps(value)


def problem_file(features, folder, **settings):
    """Writes the problem with these features into `folder`, and gives its path."""
    size = len(lift(features))
    settings |= {"max_plant_calls": 1500} if "simulator" in features and "data" not in features else {}
    position, velocity = np.eye(size)[0].tolist(), np.eye(size)[lift(features)[:, 1].argmax()].tolist()
    cost = {"output": [position], "state_weight": 1, "control_weight": CONTROL_WEIGHT, "discount": DISCOUNT}
    tables = {
        "model": _model(features, folder),
        "cost": cost,
        "controls": {"lower": -1, "upper": 1},
        "time": {"step": STEP, "horizon": STEP * STEPS},
        "settings": settings,
    }
    additions = {
        "state bounds": ("state_bounds", {"output": [velocity], "lower": SLOWEST, "upper": 2}),
        "constraints": ("constraints", {"function": "speeding"}),
        "max_slew": ("controls", {"max_slew": MAX_SLEW}),
        "slew_weight": ("cost", {"slew_weight": SLEW_WEIGHT}),
        "set points": ("cost", {"output_target": 0, "set_point_range": [-0.1, 0.1]}),
        "disturbance": ("model", {"disturbance": [[0.1 * entry] for entry in velocity]}),
        "sensors": ("sensors", {"matrix": [position], "noise": 0.001}),
        "terminal_cost": ("cost", {"terminal_cost": TERMINAL_WEIGHT}),
        "diffusion": ("model", {"diffusion": [[0.02 * entry] for entry in velocity]}),
        "target_set": ("cost", {"target_set": "distance"}),
    }
    for table, keys in (additions[feature] for feature in features if feature in additions):
        tables[table] = tables.get(table, {}) | keys
    (folder / "plant.py").write_text("from feature_plants import distance, speeding, step")
    lines = ['python_module = "plant.py"']
    for table, keys in tables.items():
        lines += [f"[{table}]", *(f"{key} = {_toml(value)}" for key, value in keys.items())]
    (folder / "problem.toml").write_text("\n".join(lines))
    return folder / "problem.toml"


def closed_loop(features, law):
    """The points, controls and cost under `law(state, previous, time)`, without noise or disturbance."""
    points, controls, cost = [START], [np.zeros(1)], 0.0
    for time in STEP * np.arange(STEPS):
        if "target_set" in features and points[-1] @ points[-1] <= RADIUS**2:
            return np.array(points), np.array(controls), cost
        control = law(lift(features) @ points[-1], controls[-1], time)
        path, times = substeps(points[-1], control), time + np.linspace(0, STEP, 11)
        rates = np.exp(-DISCOUNT * times) * (path[:, 0] ** 2 + CONTROL_WEIGHT * control[0] ** 2)
        is_learnt = "simulator" in features or "data" in features  # whose step costs what its beginning does
        cost += STEP * rates[0] if is_learnt else np.sum(rates[1:] + rates[:-1]) * STEP / 20
        if "slew_weight" in features:
            cost += np.exp(-DISCOUNT * time) * SLEW_WEIGHT * (control - controls[-1])[0] ** 2 / STEP
        points.append(path[-1])
        controls.append(control)
    if "terminal_cost" in features and not ("target_set" in features and points[-1] @ points[-1] <= RADIUS**2):
        cost += np.exp(-DISCOUNT * STEP * STEPS) * TERMINAL_WEIGHT * points[-1][0] ** 2
    return np.array(points), np.array(controls), cost
