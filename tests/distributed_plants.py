"""Parallel PDE codes on a DMDA, written as a user would write them."""

import numpy as np
from petsc4py import PETSc

import hjbpod_mpi as hjb

STEP = 0.05


def points_of(grid):
    """The coordinates of this rank's points, each in the shape (z, y, x)."""
    axes = [(np.arange(*ends) + 1) / (size + 1) for ends, size in zip(grid.getRanges(), grid.getSizes(), strict=True)]
    return np.meshgrid(*axes[::-1], indexing="ij")[::-1]


def gaussians(points, centres, width):
    squares = [sum((x - c) ** 2 for x, c in zip(points, centre, strict=False)) for centre in centres]
    return np.array([np.exp(-square / (2 * width**2)).ravel() for square in squares])


class Quasilinear:
    """y' = div(0.05 (1 + y^2) grad y) - 0.5 (y^2 / 2)_x + 2 y + b u, as a TS."""

    def __init__(self, size, comm):
        self.grid = PETSc.DMDA().create([size, size], stencil_width=1, boundary_type=("ghosted",) * 2, comm=comm)
        self.h = 1 / (size + 1)
        self.points = points_of(self.grid)
        self.shapes = gaussians(self.points, [(0.3, 0.4), (0.7, 0.6)], 0.12)
        self.control = np.zeros(2)
        self.local = self.grid.createLocalVec()
        self.steps = 0
        self.ts = PETSc.TS().create(comm)
        self.ts.setDM(self.grid)
        self.ts.setType("beuler")
        self.ts.setIFunction(self.residual, self.grid.createGlobalVec())
        self.ts.setTimeStep(STEP)
        self.ts.getSNES().setTolerances(rtol=1e-9)
        self.ts.getSNES().getKSP().setTolerances(rtol=1e-8)

    def residual(self, ts, time, state, change, residual):
        self.grid.globalToLocal(state, self.local)
        y = self.local.array_r.reshape(np.add(self.points[0].shape, 2))
        along, across = y[1:-1], y[:, 1:-1]
        squares = (along[:, 1:] ** 2 + along[:, :-1] ** 2) / 2
        flux_x = 0.05 * (1 + squares) * np.diff(along, axis=1) / self.h - squares / 4
        flux_y = 0.05 * (1 + (across[1:] ** 2 + across[:-1] ** 2) / 2) * np.diff(across, axis=0) / self.h
        rate = (np.diff(flux_x, axis=1) + np.diff(flux_y, axis=0)) / self.h + 2 * y[1:-1, 1:-1]
        residual.array[:] = change.array_r - rate.ravel() - self.control @ self.shapes

    def set_control(self, control):
        self.steps += 1
        self.control = control

    def start(self, amplitudes):
        x, y = self.points
        vector = self.grid.createGlobalVec()
        waves = [np.sin(k * np.pi * x) * np.sin(m * np.pi * y) for k, m in ((1, 1), (2, 1), (1, 2))]
        vector.array[:] = np.tensordot(amplitudes, waves, 1).ravel()
        return vector

    def problem(self, horizon=4):
        return hjb.Problem(
            hjb.DistributedModel.from_ts(self.ts, self.set_control, inputs=2),
            hjb.QuadraticCost(self.h**2, 0.1),
            hjb.ControlBox(-4, 4),
            self.start([1.2, 0.4, 0]),
            discount=0.1,
            step=STEP,
            horizon=horizon,
            other_starts=lambda random: self.start(random.uniform(-1, 1, 3) * [1.2, 0.5, 0.3]),
        )


class Schloegl:
    """y' = 0.1 Laplace y + growth (y - cubic y^3) + b u on semi-implicit steps, in two or three dimensions."""

    def __init__(self, sizes, comm, cubic=1.0, growth=5, preconditioner="jacobi", tolerance=1e-11, ranks_an_axis=None):
        self.grid = PETSc.DMDA().create(
            sizes, stencil_width=1, stencil_type="star", proc_sizes=ranks_an_axis, comm=comm
        )
        self.cubic = cubic
        self.growth = growth
        self.volume = 1 / np.prod(np.add(sizes, 1))
        self.points = points_of(self.grid)
        self.shapes = gaussians(self.points, [(0.3, 0.4, 0.5), (0.7, 0.6, 0.5)], 0.15)
        self.right_side = self.grid.createGlobalVec()
        self.steps = 0
        self.solver = PETSc.KSP().create(comm)
        self.solver.setOperators(self.step_matrix(comm))
        self.solver.setType("cg")
        self.solver.getPC().setType(preconditioner)
        self.solver.setTolerances(rtol=tolerance, atol=0)
        self.solver.setInitialGuessNonzero(True)

    def step_matrix(self, comm):
        """Each point finds the global numbers of its neighbours in a ghosted vector of all numbers."""
        grid, numbers = self.grid, self.grid.createLocalVec()
        own = np.arange(*self.right_side.getOwnershipRange())
        self.right_side.array[:] = own
        grid.globalToLocal(self.right_side, numbers)
        ranges = list(zip(grid.getRanges(), grid.getGhostRanges(), strict=True))[::-1]
        padding = [(1 - (first - early), 1 - (late - stop)) for (first, stop), (early, late) in ranges]
        numbers = numbers.array_r.reshape([late - early for _, (early, late) in ranges]).astype(PETSc.IntType)
        numbers = np.pad(numbers, padding, constant_values=-1)
        weights = STEP * 0.1 * (np.array(grid.getSizes()[::-1]) + 1.0) ** 2
        inside = (slice(1, -1),) * grid.getDim()
        neighbours = [np.roll(numbers, side, axis)[inside].ravel() for axis in range(len(ranges)) for side in (1, -1)]
        columns = np.column_stack([numbers[inside].ravel(), *neighbours])
        values = np.tile([1 + 2 * weights.sum(), *-weights.repeat(2)], (len(own), 1))
        matrix = PETSc.Mat().createAIJ([self.right_side.getSizes()] * 2, nnz=columns.shape[1], comm=comm)
        matrix.setValuesRCV(own.astype(PETSc.IntType)[:, None], columns, values)
        matrix.assemble()
        return matrix

    def step(self, state, control):
        self.steps += 1
        y = state.array_r
        self.right_side.array[:] = y + STEP * (self.growth * (y - self.cubic * y**3) + control @ self.shapes)
        self.solver.solve(self.right_side, state)

    def adjoint(self, state, control, costate):
        costate.copy(self.right_side)
        self.solver.solve(self.right_side, costate)
        gradient = STEP * costate.getComm().tompi4py().allreduce(self.shapes @ costate.array_r)
        costate.array[:] *= 1 + STEP * self.growth * (1 - 3 * self.cubic * state.array_r**2)
        return gradient

    def start(self, amplitudes=(0.9, 0.4)):
        x, *others = self.points
        vector = self.grid.createGlobalVec()
        along = amplitudes[0] * np.sin(np.pi * x) + amplitudes[1] * np.sin(2 * np.pi * x)
        vector.array[:] = (along * np.prod(np.sin(np.pi * np.array(others)), axis=0)).ravel()
        return vector

    def problem(self, cost=None, bound=3, adjoint=False, **options):
        start = self.start()
        return hjb.Problem(
            hjb.DistributedModel(self.step, start, 2, adjoint=self.adjoint if adjoint else None),
            cost or hjb.QuadraticCost(self.volume, 0.01),
            hjb.ControlBox(-bound, bound),
            start,
            **{"discount": 0.1, "step": STEP, "horizon": 4} | options,
        )
