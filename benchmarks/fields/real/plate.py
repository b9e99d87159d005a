"""A quarter of a plate with a hole, under tension. Meshed anew by Gmsh, solved by scikit-fem."""

import sys

import gmsh
import meshio
import numpy as np
from skfem import (
    Basis,
    ElementTriP1,
    ElementTriP2,
    ElementVector,
    FacetBasis,
    LinearForm,
    MeshTri,
    condense,
    solve,
)
from skfem.helpers import sym_grad
from skfem.models.elasticity import linear_elasticity, linear_stress


def plate(radius, load, poisson, side):
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    occ.cut([(2, occ.addRectangle(0, 0, 0, 60, 40))], [(2, occ.addDisk(0, 0, 0, radius, radius))])
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1.6)
    gmsh.model.mesh.generate(2)
    tags, points, _ = gmsh.model.mesh.getNodes()
    cells = np.argsort(tags)[gmsh.model.mesh.getElementsByType(2)[1].astype(int) - 1].reshape(-1, 3)
    gmsh.finalize()
    points = points.reshape(-1, 3)
    mesh = MeshTri(points[:, :2].T.copy(), cells.T.copy())
    basis = Basis(mesh, ElementVector(ElementTriP2()))
    lame = poisson / (1 - poisson**2), 1 / (2 + 2 * poisson)

    def side_at(axis, place):
        return mesh.facets_satisfying(lambda x: np.isclose(x[axis], place))

    def pull(axis, place):
        return LinearForm(lambda v, _: v[axis]).assemble(
            FacetBasis(mesh, basis.elem, facets=side_at(axis, place))
        )

    force = load * pull(0, 60) + side * pull(1, 40)
    fixed = [basis.get_dofs(side_at(axis, 0)).all(f"u^{axis + 1}") for axis in range(2)]
    u = solve(*condense(linear_elasticity(*lame).assemble(basis), force, D=np.concatenate(fixed)))
    s = linear_stress(*lame)(sym_grad(basis.interpolate(u)))
    mises = np.sqrt(s[0, 0] ** 2 + s[1, 1] ** 2 - s[0, 0] * s[1, 1] + 3 * s[0, 1] ** 2)
    return points, cells, basis.with_element(ElementTriP1()).project(mises)


if __name__ == "__main__":
    points, cells, mises = plate(*map(float, sys.argv[1:]))
    meshio.write_points_cells("result.vtu", points, [("triangle", cells)], {"mises": mises})
