"""A reaction-diffusion plate from FEniCSx. Its distributed PETSc matrices go in as they are: run it under mpirun."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

import hjbpod_mpi as hjb

comm = MPI.COMM_WORLD
plate = mesh.create_unit_square(comm, 20, 20)
space = (fem.functionspace if hasattr(fem, "functionspace") else fem.FunctionSpace)(plate, ("Lagrange", 1))
w, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(plate)
on_the_edge = fem.locate_dofs_geometrical(space, lambda p: np.isclose(p[:2] * (1 - p[:2]), 0).any(axis=0))
cold_edge = [fem.dirichletbc(0.0, on_the_edge, space)]


def matrix(form, diagonal):
    assembled = petsc.assemble_matrix(fem.form(form), cold_edge, diagonal)
    assembled.assemble()
    return assembled


def load(density):
    assembled = petsc.assemble_vector(fem.form(density * v * ufl.dx))
    assembled.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(assembled, cold_edge)
    return assembled


# The edge has no mass, so its rows are the conditions 0 = -w.
mass, diffusion = matrix(w * v * ufl.dx, 0.0), matrix(-0.05 * ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx, -1.0)
heater = load(ufl.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.45) ** 2) / 0.04))
start = fem.Function(space)
start.interpolate(lambda p: np.sin(np.pi * p[0]) * np.sin(np.pi * p[1]))

problem = hjb.Problem(
    hjb.Model(diffusion, heater, mass=mass, nonlinearity=hjb.Polynomial([0, 2, 0, -2])),
    hjb.QuadraticCost(state_weight=mass, control_weight=0.01),
    hjb.ControlBox(-5, 5),
    initial_state=start.x.petsc_vec if hasattr(start.x, "petsc_vec") else start.vector,
    discount=1,
    step=0.05,
    horizon=3,
    stepping="semi-implicit",
    name="fenicsx plate",
)
result = hjb.solve(problem, comm=comm)
hjb.save_result(result, "results/fenicsx", comm=comm)
if comm.rank == 0:
    print(result)
