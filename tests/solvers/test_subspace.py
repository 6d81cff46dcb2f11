"""The space of recent corrections."""

import numpy as np
import pytest
from cases import WORLD, space

import kirchfrac as kf
from kirchfrac.solvers.subspace import Subspace
from kirchfrac.stepping.run import plan, started


@pytest.mark.parallel
def test_round_off_in_the_stored_products_does_not_grow_as_the_basis_is_renewed():
    """Each new vector lies almost in the space, so every renewal of the basis cancels digits."""
    with started(plan(kf.Problem(space(200)[0], 1), np.arange(2.0))) as run:
        pencil, constraints = run.equation.pencil, run.equation.constraints
        size, mass = run.equation.assembler.size, run.equation.space.mass
        subspace = Subspace(pencil, 12, constraints.fixed)
        shared, own = np.random.default_rng(0), np.random.default_rng(1 + WORLD.rank)
        for _ in range(150):
            inside = shared.standard_normal(len(subspace.modes)) @ subspace.modes.T @ subspace.basis
            vector = constraints.free_part(inside + 0.2 * own.standard_normal(size))[None]
            subspace.begin_step(1)
            subspace.add(vector, [vector])
            subspace.expand(shared.standard_normal((1, len(subspace.modes))))
            modes = subspace.modes.T @ subspace.basis
            identity = np.eye(len(modes))
            assert pencil.capacity.gram(modes) == pytest.approx(identity, abs=1e-8)
            assert subspace.reduced([mass])[0] == pytest.approx(identity, abs=1e-8)
            scale = subspace.eigenvalues.max()
            assert pencil.stiffness.gram(modes) == pytest.approx(np.diag(subspace.eigenvalues), abs=1e-8 * scale)
