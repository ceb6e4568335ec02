from mpi4py import MPI

import hjbpod_mpi as hjb

world = MPI.COMM_WORLD
part = world.Split(color=int(world.rank > 0))
if world.rank > 0:
    result = hjb.solve(hjb.load_case("semilinear"), comm=part)
    if part.rank == 0:
        print("gap below 0.03 %:", result.gap < 3e-4 and result.summary["ranks"] == world.size - 1)
part.Free()
# Now all ranks, of which only some have started PETSc.
assert hjb.solve(hjb.load_case("semilinear"), comm=world).converged
