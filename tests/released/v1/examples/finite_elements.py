"""A scikit-fem model: a sine-Gordon type source on an L-shaped plate, with two heaters. Needs scikit-fem."""

import numpy as np
import skfem
from mpi4py import MPI
from skfem.models.poisson import laplace, mass

import hjbpod_mpi as hjb

elements = skfem.Basis(skfem.MeshTri.init_lshaped().refined(4), skfem.ElementTriP1())
inner = elements.complement_dofs(elements.get_dofs())  # the boundary is held at zero
K, M = (form.assemble(elements)[inner][:, inner] for form in (laplace, mass))
x, y = elements.doflocs[:, inner]
heaters = np.column_stack([np.exp(-8 * ((x - a) ** 2 + (y - b) ** 2)) for a, b in ((-0.5, 0.4), (0.4, -0.5))])

# M y' = -0.1 K y + M 2 sin(y) + M heaters u; the sine is reduced by DEIM.
model = hjb.Model(-0.1 * K, M @ heaters, mass=M, nonlinearity=hjb.Pointwise(lambda w: 2 * np.sin(w)))
problem = hjb.Problem(
    model,
    hjb.QuadraticCost(state_weight=M, control_weight=0.02),
    hjb.ControlBox(lower=[-8, -8], upper=[8, 8]),
    initial_state=np.exp(-4 * ((x + 0.3) ** 2 + (y + 0.3) ** 2)),
    discount=0.5,
    step=0.1,
    horizon=15,
    coordinates=[x, y],
    name="plate",
)

if __name__ == "__main__":
    result = hjb.solve(problem, comm=MPI.COMM_WORLD, verbose=True)
    hjb.save_result(result, "results/plate", comm=MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(result)
