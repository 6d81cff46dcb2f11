# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A Gmsh geometry, in parallel
#
# A block with a ball inside that conducts a hundred times better. A flux enters at one end, and the other is held
# at zero. To use more ranks, run this file as a script: `mpirun -n 2 python 4_gmsh_geometry_in_parallel.py`.

# %%
from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem

import kirchfrac as kf

world = MPI.COMM_WORLD
if world.rank == 0:
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.09)
    model = gmsh.model
    block, ball = model.occ.addBox(0, 0, 0, 2, 1, 1), model.occ.addSphere(1, 0.5, 0.5, 0.35)
    model.occ.fragment([(3, block)], [(3, ball)])
    model.occ.synchronize()
    model.addPhysicalGroup(3, [ball], name="ball")
    model.addPhysicalGroup(3, [tag for _, tag in model.getEntities(3) if tag != ball], name="block")
    for name, end in (("heated", 0), ("cold", 2)):
        faces = model.getEntitiesInBoundingBox(end - 0.01, -1, -1, end + 0.01, 2, 2, dim=2)
        model.addPhysicalGroup(2, [tag for _, tag in faces], name=name)
    model.mesh.generate(3)
    gmsh.write("block.msh")
    gmsh.finalize()

# %% [markdown]
# Boundaries and regions go by the names given in Gmsh. `kf.io.run` solves as `kf.solve` does, and also writes
# fields for ParaView, a table of norms and checkpoints.

# %%
parts = kf.io.read_mesh("block.msh")
problem = kf.Problem(
    fem.functionspace(parts.mesh, ("Lagrange", 1)),
    alpha=0.7,
    diffusion=parts.by_region({"block": 1, "ball": 100}),
    bcs=[kf.Flux(1, parts.facets("heated")), kf.Dirichlet(0, parts.facets("cold"))],
)
places = {"heated end": (0, 0.5, 0.5), "ball": (1, 0.5, 0.5), "near the cold end": (1.8, 0.5, 0.5)}
output = kf.io.Output("out", interval=2, probes=list(places.values()))
result = kf.io.run(problem, T=10.0, output=output, overwrite=True)

# %%
X, Y = np.meshgrid(np.linspace(0, 2, 121), np.linspace(0, 1, 61))
section = kf.evaluate(result.u, np.c_[X.ravel(), Y.ravel(), np.full(X.size, 0.5)]).reshape(X.shape)

if world.rank == 0:
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.2), width_ratios=(3, 2), layout="constrained")
    figure.colorbar(left.contourf(X, Y, section, 24, cmap="magma"), label="$u$")
    left.add_patch(plt.Circle((1, 0.5), 0.35, fill=False, color="white", linestyle="--"))
    left.set(title="The plane $z$ = 0.5 at $t$ = 10", xlabel="$x$", ylabel="$y$", aspect="equal")
    right.plot(result.times, result.probes, label=list(places))
    right.set(title="Probes", xlabel="$t$", ylabel="$u$", ylim=(0, 2.2))
    right.legend(loc="upper left")
    figure.savefig("gmsh_geometry_in_parallel.png")
    print(f"u at the heated end: {result.probes[-1, 0]:.3f}")
    plt.show()
