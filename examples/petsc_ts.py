"""Control an unstable reaction-diffusion equation that is a PETSc TS on a DMDA. Run it under mpirun."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import hjbpod_mpi as hjb

comm, points = MPI.COMM_WORLD, 32
h = 1 / (points + 1)
grid = PETSc.DMDA().create([points, points], stencil_width=1, boundary_type=("ghosted", "ghosted"))
x1, x2 = np.meshgrid(*(h * (np.arange(*ends) + 1) for ends in grid.getRanges()))
heater = np.exp(-((x1 - 0.4) ** 2 + (x2 - 0.45) ** 2) / 0.04)
with_ghosts, control = grid.createLocalVec(), np.zeros(1)


def residual(ts, time, state, change, out):
    grid.globalToLocal(state, with_ghosts)
    padded = with_ghosts.array_r.reshape(np.add(x1.shape, 2))
    y = padded[1:-1, 1:-1]
    laplacian = (padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2] - 4 * y) / h**2
    out.array[:] = change.array_r - (0.05 * laplacian + 2 * (y - y**3) + control[0] * heater).ravel()


def set_control(u):
    control[:] = u


def bump(height):
    state = grid.createGlobalVec()
    state.array[:] = (height * np.sin(np.pi * x1) * np.sin(np.pi * x2)).ravel()
    return state


ts = PETSc.TS().create()
ts.setDM(grid)
ts.setType("beuler")
ts.setIFunction(residual, grid.createGlobalVec())
ts.setTimeStep(0.05)

problem = hjb.Problem(
    hjb.DistributedModel.from_ts(ts, set_control),
    hjb.QuadraticCost(state_weight=h**2, control_weight=0.01),
    hjb.ControlBox(-5, 5),
    initial_state=bump(1.0),
    other_starts=lambda random: bump(random.uniform(-1, 1)),
    discount=0.1,
    step=0.05,
    horizon=3,
)
result = hjb.solve(problem, comm=comm)
hjb.save_result(result, "results/ts", comm=comm)

# In your own time loop, on any number of ranks:
state = bump(-0.8)
controller = hjb.Controller.load("results/ts", like=state)
for step in range(1, 61):
    set_control(controller(state))
    ts.setMaxSteps(step)
    ts.solve(state)
size = h * state.norm()
if comm.rank == 0:
    print(result.summary["headline"], f"After 60 steps the state's norm is {size:.1e}.", sep="\n")
