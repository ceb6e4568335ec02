"""Each step of the method on its own: snapshots, POD, reduction, solve, closed loop."""

from mpi4py import MPI

import hjbpod_mpi as hjb

comm = MPI.COMM_WORLD
problem = hjb.load_case("semilinear")
snapshots = hjb.collect_snapshots(problem, [-1, 0, 1], comm=comm, weights="trapezoidal")
basis = hjb.pod(snapshots, modes=2, comm=comm)
reduced = hjb.reduce(problem, basis, comm=comm)
controller = hjb.solve_hjb(reduced, hjb.Settings(nodes=5000), comm=comm, basis=basis)
controlled, free = (hjb.simulate(problem, law, comm=comm) for law in (controller, None))
if comm.rank == 0:
    print(f"cost {controlled.cost:.6f} with the controller, {free.cost:.6f} without")
