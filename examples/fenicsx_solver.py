"""Control a FEniCSx code as it is: Newton's method on a plate whose conductivity grows with the temperature."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from dolfinx.nls.petsc import NewtonSolver
from mpi4py import MPI

import hjbpod_mpi as hjb

comm, cells, step = MPI.COMM_WORLD, 24, 0.05
plate = mesh.create_unit_square(comm, cells, cells)
space = (fem.functionspace if hasattr(fem, "functionspace") else fem.FunctionSpace)(plate, ("Lagrange", 1))
before, after, power = fem.Function(space), fem.Function(space), fem.Constant(plate, 0.0)
v, x = ufl.TestFunction(space), ufl.SpatialCoordinate(plate)
heater = ufl.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.45) ** 2) / 0.04)
conduction = 0.05 * (1 + after**2) * ufl.dot(ufl.grad(after), ufl.grad(v))
weak_form = (((after - before) / step - 2 * (after - after**3) - power * heater) * v + conduction) * ufl.dx
on_the_edge = fem.locate_dofs_geometrical(space, lambda p: np.isclose(p[:2] * (1 - p[:2]), 0).any(axis=0))
equation = getattr(petsc, "NewtonSolverNonlinearProblem", petsc.NonlinearProblem)
newton = NewtonSolver(comm, equation(weak_form, after, [fem.dirichletbc(0.0, on_the_edge, space)]))


def vector_of(function):
    return function.x.petsc_vec if hasattr(function.x, "petsc_vec") else function.vector


def advance(y, u):
    power.value = u[0]
    for function in (before, after):
        y.copy(vector_of(function))
        function.x.scatter_forward()
    newton.solve(after)
    vector_of(after).copy(y)


after.interpolate(lambda p: np.sin(np.pi * p[0]) * np.sin(np.pi * p[1]))
start = vector_of(after).copy()
# The unknowns are numbered by the ranks. With a numbering by their places, any ranks can load the controller.
places = np.rint(cells * space.tabulate_dof_coordinates()[: start.getLocalSize()]).astype(int)
start.setAttr("numbering", places[:, 0] + (cells + 1) * places[:, 1])
mass = petsc.assemble_matrix(fem.form(ufl.TrialFunction(space) * v * ufl.dx))

problem = hjb.Problem(
    hjb.DistributedModel(advance, like=start),
    hjb.QuadraticCost(state_weight=mass, control_weight=0.01),
    hjb.ControlBox(-5, 5),
    initial_state=start,
    discount=0.1,
    step=step,
    horizon=3,
)
result = hjb.solve(problem, comm=comm)
hjb.save_result(result, "results/fenicsx-solver", comm=comm)
if comm.rank == 0:
    print(result)
