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
# How much does a ball that conducts a hundred times better cool the block around it? Heat enters at one end, and
# the other end is held at zero. To use more ranks, run this file as a script:
# `mpirun -n 2 python 4_gmsh_geometry_in_parallel.py`.

# %%
from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import mpmath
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
output = kf.io.Output("out", interval=2, probes=[(0, 0.5, 0.5), (1, 0.5, 0.5), (1.8, 0.5, 0.5)])
result = kf.io.run(problem, T=10.0, output=output, overwrite=True)

# %% [markdown]
# Without the ball the problem is one-dimensional, and the Laplace transform of $u$ at the heated end is known.

# %%
times = [0.1, 0.3, 1, 2, 4, 6, 8, 10]
plain = [mpmath.invertlaplace(lambda s: mpmath.tanh(2 * s**0.35) / s**1.35, t) for t in times]

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.2), width_ratios=(3, 2), layout="compressed")
kf.plot(result.u, left, cmap="magma")
left.add_patch(plt.Circle((1, 0.5), 0.35, fill=False, color="white", linestyle="--"))
right.plot(times, plain, "k.", label="heated end, with no ball")
result.plot("probes", right).set_ylim(0, 3)

if world.rank == 0:
    figure.savefig("gmsh_geometry_in_parallel.png")
    print(f"u at the heated end is {float(plain[-1]):.3f} without the ball, and with it {result.probes[-1, 0]:.3f}")
    plt.show()
